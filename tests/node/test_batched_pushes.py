"""Small pushes that wait together share a check and a pack, and each still gets its own answer."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from tests.harness import disks
from tests.harness.git import Work
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, begin_push, pack_of, push_body, raw_push, route_to


def queued(cluster, count):
    """It is reached when that many pushes wait in a repository's queue."""
    return cluster.failpoint(f"push-queued-{count}")


class Writers:
    """Each has one commit on a branch of its own, from a common start."""

    def __init__(self, cluster, folder, object_format="sha1"):
        self.repo, self.work = cluster.create(object_format=object_format), Work.init(folder, object_format)
        self._cluster, self._text = cluster, os.urandom(2000).hex()
        self._start = self.work.commit(data=self._text)
        self.zero = "0" * len(self._start)
        self.work.git("push", self.repo.url, "main")

    def prepare(self, branch):
        """The pack is thin: its blob is a delta against one that the repository has."""
        self.work.git("checkout", "--quiet", "-B", branch, self._start)
        commit = self.work.commit(data=self._text + branch)
        revisions = f"{commit}\n^{self._start}\n"
        pack = self.work.try_git("pack-objects", "--stdout", "--revs", "--thin", stdin=revisions).stdout
        assert len(pack) < 1000
        return [(self.zero, commit, f"refs/heads/{branch}")], pack

    def push_together(self, pushes):
        """Return their reports. A push that is held at a failpoint keeps them waiting until all have come."""
        cluster, route = self._cluster, route_to(self.repo)
        leader, opener = Direct(cluster, cluster.leader_of(self.repo)), self.prepare("opener")
        with ThreadPoolExecutor(len(pushes) + 1) as threads, cluster.failpoint("push-planned") as failpoint:
            threads.submit(leader.push, route, *opener)
            failpoint.wait_reached()
            with ExitStack() as stack:
                places = [stack.enter_context(queued(cluster, n + 1)) for n in range(len(pushes))]
                reports = [threads.submit(raw_push, self.repo, *push) for push in pushes]
                wait_for(
                    lambda: (
                        sum(bool(each.reached()) for each in places) + sum(each.done() for each in reports)
                        == len(pushes)
                    ),
                    "each push to be queued or refused",
                )
        return [report.result() for report in reports]

    def packs(self):
        return len(disks.pack_inodes(next(iter(self.repo.directories().values()))))


@pytest.fixture
def writers(cluster, tmp_path):
    return Writers(cluster, tmp_path)


def accepted(pushes):
    return [["unpack ok", f"ok {commands[0][2]}"] for commands, _ in pushes]


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_they_are_stored_as_one_pack(cluster, tmp_path, object_format):
    writers = Writers(cluster, tmp_path, object_format)
    pushes = [writers.prepare(f"writer-{n}") for n in range(8)]
    assert writers.push_together(pushes) == accepted(pushes)
    assert writers.packs() == 3
    assert {(name, new) for ((_, new, name),), _ in pushes} < writers.repo.refs().items()
    writers.repo.fsck()


def test_one_that_loses_a_race_leaves_no_object_behind(writers):
    pushes = [writers.prepare(f"writer-{n}") for n in range(3)]
    ((_, lost, _),), pack = writers.prepare("loser")
    *reports, refusal = writers.push_together([*pushes, ([("1" * 40, lost, "refs/heads/main")], pack)])
    assert reports == accepted(pushes)
    assert refusal[1].endswith("fetch first")
    assert not writers.repo.can_fetch(lost)


def test_a_bad_one_is_refused_alone(writers):
    pushes = [writers.prepare(f"writer-{n}") for n in range(3)]
    commands, _ = writers.prepare("hollow")
    hollow = (commands, pack_of(writers.work, commands[0][1], objects=True))
    *reports, refusal = writers.push_together([*pushes, hollow])
    assert reports == accepted(pushes)
    assert "needs an object" in refusal[0]
    writers.repo.fsck()


def test_one_whose_tip_is_no_commit_is_refused_alone(writers):
    pushes, (_, pack) = [writers.prepare("writer")], writers.prepare("tree")
    tree = writers.work.git("rev-parse", "HEAD^{tree}")
    *reports, refusal = writers.push_together([*pushes, ([(ZERO, tree, "refs/heads/tree")], pack)])
    assert reports == accepted(pushes)
    assert refusal[1].endswith("not at a tree")
    assert not writers.repo.can_fetch(tree)


def test_two_may_bring_the_same_objects(writers):
    ((_, commit, _),), pack = writers.prepare("twice")
    pushes = [([(ZERO, commit, f"refs/heads/{name}")], pack) for name in "ab"]
    assert writers.push_together(pushes) == accepted(pushes)
    writers.repo.fsck()


@pytest.mark.parametrize("place", [0, 1])
def test_one_that_is_given_up_after_the_check_leaves_no_object_behind(cluster, writers, place):
    repo, leader = writers.repo, cluster.leader_of(writers.repo)
    pushes, connections = [writers.prepare(name) for name in ("opener", "first", "second")], []

    def under_way():
        return Direct(cluster, leader).status().load.pushes

    with cluster.failpoint("pushes-joined") as joined:
        with cluster.failpoint("push-planned") as planned:
            for count, push in zip((1, 1, 2), pushes, strict=True):
                with queued(cluster, count) as in_queue:
                    connections.append(begin_push(repo, len(body := push_body(*push))))
                    connections[-1].send(body)
                    in_queue.wait_reached()
                planned.wait_reached()
        joined.wait_reached()
        connections.pop(1 + place).close()
        wait_for(lambda: under_way() == 1, "the node to notice")
    for connection in connections:
        with closing(connection):
            assert b"ok refs/heads/" in connection.getresponse().read()
    ((_, given_up, _),), _ = pushes[1 + place]
    assert not repo.can_fetch(given_up)
