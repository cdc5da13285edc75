"""Nodes are killed, and clients do not notice."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import disks
from tests.harness.load import Pushers


def test_killing_each_node_in_turn_fails_no_push_and_loses_none(new_cluster, tmp_path):
    # A push that had to wait for the election timeout would fail.
    cluster = new_cluster(node_settings={"checkpoint_entries": 10, "election_timeout": "1h"})
    repo = cluster.create(visibility="public")
    fork = repo.fork()
    with Pushers([repo, fork], tmp_path) as pushers:
        for node in [*cluster.nodes, None, None]:
            pushers.wait_for_more()
            victim = node or cluster.leader_of(repo)
            victim.kill()
            pushers.wait_for_more()
            victim.start()
    assert not pushers.failures
    pushers.assert_nothing_lost(tmp_path)
    repo.fsck()
    fork.fsck()
    disks.wait_until_nothing_is_in_transit(cluster)


@pytest.mark.smoke
def test_killing_everything_loses_no_acknowledged_push(new_cluster, tmp_path):
    cluster = new_cluster(node_settings={"checkpoint_entries": 10})
    repo = cluster.create()
    with Pushers([repo], tmp_path) as pushers:
        pushers.wait_for_more(25)
        for daemon in cluster.daemons:
            daemon.pause()
        for daemon in cluster.daemons:
            daemon.kill()
    for daemon in cluster.daemons:
        daemon.start(wait=False)
    cluster.wait_until_ready()
    pushers.assert_nothing_lost(tmp_path)
    repo.fsck()


@pytest.mark.parametrize("point", ["staged", "push-committed"])
def test_a_push_outlives_its_leader_and_is_applied_once(new_cluster, work, point):
    cluster = new_cluster()
    repo = cluster.create()
    commit = work.commit(data=os.urandom(2 << 20))
    with ThreadPoolExecutor(1) as thread, cluster.failpoint(point) as failpoint:
        push = thread.submit(work.git, "push", repo.url, "main")
        leader = cluster.node(failpoint.wait_reached())
        leader.kill()
    push.result()
    leader.start()
    assert (repo.refs(), repo.info()["generation"]) == ({"refs/heads/main": commit}, 2)
    repo.fsck()
    disks.wait_until_nothing_is_in_transit(cluster)
