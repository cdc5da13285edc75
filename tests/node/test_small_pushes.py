"""An ordinary small push starts no process, and the disks follow it in batches."""

import itertools
import shlex
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.node.git.small_packs import hashing
from tests.harness import disks
from tests.harness.git import GIT, Work
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, pack_of, raw_push, route_to

pytestmark = pytest.mark.skipif(hashing.sha1dc is None, reason="git checks every SHA-1 pack on this system")


def push_each(repo, commits, packs):
    for (old, new), pack in zip(itertools.pairwise(commits), packs, strict=True):
        assert raw_push(repo, [(old, new, "refs/heads/main")], pack) == ["unpack ok", "ok refs/heads/main"]


def prepare(work, count):
    work.history(count)
    commits = [ZERO, *work.git("rev-list", "--reverse", "main").split()]
    steps = itertools.pairwise(commits)
    return commits, [pack_of(work, new, *([] if old == ZERO else [f"^{old}"])) for old, new in steps]


def test_pushes_to_a_protected_branch_and_their_merges_start_no_git(new_cluster, work, tmp_path):
    ledger, git = tmp_path / "ledger", tmp_path / "git"
    git.write_text(f'#!/bin/sh\necho "$1" >>{shlex.quote(str(ledger))}\nexec {shlex.quote(GIT)} "$@"\n')
    git.chmod(0o700)
    cluster = new_cluster(node_settings={"git": str(git)})
    repo, (commits, packs) = cluster.create(), prepare(work, 40)
    repo.update(protected_refs=["refs/heads/main"])
    ledger.write_text("")

    push_each(repo, commits, packs)
    # A new leader has seen none of these objects, so it reads them from its packs.
    cluster.leader_of(repo).stop()
    assert ledger.read_text() == ""
    work.commit()
    work.git("push", repo.url, "main")

    assert ledger.read_text() == ""
    forced = raw_push(repo, [(repo.refs()["refs/heads/main"], commits[3], "refs/heads/main")], pack_of(work))
    assert "protected" in forced[1]
    assert ledger.read_text() == "merge-base\n"
    next(node for node in cluster.nodes if not node.running).start()
    repo.fsck()
    assert all(len(disks.pack_inodes(each)) < 16 for each in repo.directories().values())


def test_a_node_that_stops_writes_the_pushes_that_it_held_back(new_cluster, work):
    cluster = new_cluster(nodes=1)
    repo, (commits, packs) = cluster.create(), prepare(work, 3)
    (directory,) = repo.directories().values()
    push_each(repo, commits, packs)
    cluster.nodes[0].stop()
    assert Work(directory).git("rev-list", "--count", "main") == "3"


def test_an_object_that_was_pruned_is_not_taken_for_stored(cluster, work):
    repo, (commits, packs) = cluster.create(), prepare(work, 3)
    push_each(repo, commits[:3], packs[:2])
    assert raw_push(repo, [(commits[2], commits[1], "refs/heads/main")], pack_of(work))[1].startswith("ok")
    repo.optimize(prune=True)
    assert "needs an object" in raw_push(repo, [(commits[1], commits[3], "refs/heads/main")], packs[2])[0]


def test_the_objects_of_a_refused_push_or_of_another_repository_are_not_taken_for_stored(cluster, work):
    one, other, (commits, packs) = cluster.create(), cluster.create(), prepare(work, 2)
    push_each(one, commits[:2], packs[:1])
    assert raw_push(other, [("1" * 40, commits[1], "refs/heads/main")], packs[0])[1].startswith("ng")
    assert "needs an object" in raw_push(other, [(ZERO, commits[2], "refs/heads/main")], packs[1])[0]


def test_writers_wait_for_a_slow_checkpoint_so_that_the_log_stays_short(new_cluster, work):
    cluster = new_cluster(node_settings={"checkpoint_entries": 20})
    repo, (commits, packs) = cluster.create(), prepare(work, 1)
    push_each(repo, commits, packs)
    route, leader, empty = route_to(repo), Direct(cluster, cluster.leader_of(repo)), pack_of(work)

    def push(number):
        return raw_push(repo, [(ZERO, commits[1], f"refs/heads/{number}")], empty)[1]

    def applied():
        return next(each.applied for each in leader.status().sets if each.set.id == route.set_id)

    with ThreadPoolExecutor(4) as threads:
        with cluster.failpoint("flushing") as flushing:
            reports = threads.map(push, range(400))
            flushing.wait_reached()
            wait_for(lambda: applied() >= 240, "the log to reach its limit")
            polls = itertools.count()
            wait_for(lambda: leader.status().load.pushes == 4 and next(polls) > 20, "every writer to wait")
            assert applied() < 270
        assert all(report.startswith("ok") for report in reports)
    wait_for(lambda: "] checkpoint " in cluster.leader_of(repo).log_text(), "a checkpoint")
