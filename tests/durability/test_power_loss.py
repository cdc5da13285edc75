"""What was acknowledged survives the loss of every write that was not synced."""

import os
from random import Random

import pytest

from tests.harness import disks
from tests.harness.power_cut import FATES, Mains
from tests.harness.waiting import wait_for

LARGE = 200_000


def push(repo, work, size, *refspecs):
    work.commit(data=os.urandom(size))
    work.git("push", repo.url, "main", *refspecs)


@pytest.mark.parametrize("fate", FATES)
def test_a_lone_node_keeps_everything_with_no_peer_to_help(new_cluster, work, fate):
    entries = 8
    cluster = new_cluster(1, {"checkpoint_entries": entries})
    mains, random, (node,) = Mains(cluster.nodes[0]), Random(1), cluster.nodes
    cluster.wait_until_ready()

    def survive(*repos):
        refs = [repo.refs() for repo in repos]
        mains.cut(fate, random)
        mains.switch_on()
        cluster.wait_until_ready()
        assert [repo.refs() for repo in repos] == refs
        for repo in repos:
            repo.fsck()

    upstream = cluster.create(visibility="public")
    push(upstream, work, 100, "main:refs/heads/a")
    push(upstream, work, LARGE, ":a")
    survive(upstream)

    fork, checkpoints = upstream.fork(), node.log_text().count("] checkpoint ")
    # The last checkpoint may have covered the fork, so the pushes alone must bring on the next.
    for number in range(entries):
        push(fork, work, LARGE if number == 3 else 100, f"main:refs/heads/a/{number}")
    wait_for(lambda: node.log_text().count("] checkpoint ") > checkpoints, "a checkpoint")
    survive(upstream, fork)

    push(upstream, work, LARGE)
    upstream.optimize()
    fork.leave()
    survive(upstream, fork)


def test_the_followers_keep_a_push_when_all_lose_power_and_the_leader_never_returns(new_cluster, work):
    cluster = new_cluster()
    supplies = [Mains(node) for node in cluster.nodes]
    cluster.wait_until_ready()
    repo = cluster.create()
    leader = cluster.leader_of(repo)
    push(repo, work, 100)
    push(repo, work, LARGE)
    for node in cluster.nodes:
        node.pause()
    for mains in supplies:
        mains.cut("nothing unsynced survives", Random(1))
        if mains.node is not leader:
            mains.switch_on()
    cluster.wait_until_ready()
    assert repo.refs() == {"refs/heads/main": work.git("rev-parse", "HEAD")}
    repo.fsck()


def test_a_moves_target_keeps_the_only_copy(new_cluster, work):
    cluster = new_cluster(2, router_settings={"replication_factor": 1})
    upstream = cluster.create(visibility="public")
    push(upstream, work, LARGE)
    fork = upstream.fork()
    push(fork, work, 100)
    (target,) = set(cluster.nodes) - set(fork.nodes())
    mains, refs = Mains(target), fork.refs()
    cluster.wait_until_ready()
    fork.move(target)
    disks.wait_until_disks_match_the_catalog(cluster)
    mains.cut("nothing unsynced survives", Random(1))
    mains.switch_on()
    cluster.wait_until_ready()
    assert fork.refs() == refs
    fork.fsck()


@pytest.mark.parametrize("point", ["checkpoint-flushed", "checkpoint-compacted"])
def test_a_cut_in_the_middle_of_a_checkpoint_that_follows_a_repack(new_cluster, work, point):
    cluster = new_cluster(1, {"checkpoint_entries": 6})
    mains = Mains(cluster.nodes[0])
    cluster.wait_until_ready()
    with cluster.failpoint(point) as failpoint:
        repo = cluster.create()
        for size in (LARGE, 100, 100):
            push(repo, work, size)
        repo.optimize()
        failpoint.wait_reached()
        push(repo, work, 100)
        mains.cut("names survive, bytes do not", Random(1))
    mains.switch_on()
    cluster.wait_until_ready()
    assert repo.refs() == {"refs/heads/main": work.git("rev-parse", "HEAD")}
    repo.fsck()
