"""Moving a network while it serves."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from millpond.cluster.errors import NotLeader, OutcomeUnknown
from tests.harness import disks
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, pack_of, route_to
from tests.moves.steps import elsewhere, names
from tests.networks.steps import force_push_away_a_secret, own_objects, push_commit


@pytest.fixture(autouse=True)
def _nothing_is_left(five):
    yield
    disks.wait_until_disks_match_the_catalog(five)
    five.check()


def test_a_network_of_twenty_moves_under_pushes_and_clones(five, seeded, tmp_path):
    upstream = seeded(five, 4 << 20)
    members = [upstream, *(upstream.fork() for _ in range(19))]
    target, done = elsewhere(upstream), threading.Event()

    def keep_cloning():
        for number in range(1000):
            members[number % 20].clone(tmp_path / f"clone-{number}", "--bare")
            if done.is_set():
                return

    with ThreadPoolExecutor(1) as thread, Pushers(members, tmp_path) as pushers:
        cloning = thread.submit(keep_cloning)
        try:
            pushers.wait_for_more()
            assert upstream.move(*target)["storages"] == names(target)
            pushers.wait_for_more()
        finally:
            done.set()
    cloning.result()
    assert not pushers.failures
    pushers.assert_nothing_lost(tmp_path)
    assert {tuple(member.info()["storages"]) for member in members} == {tuple(names(target))}
    for member in (*members[:2], members[-1]):
        member.fsck()


def test_unreachable_objects_arrive_and_a_node_in_both_sets_copies_nothing(five, seeded, work):
    repo = seeded(five)
    pooled = force_push_away_a_secret(repo, work)
    fork = repo.fork()
    own, target = force_push_away_a_secret(fork, work), elsewhere(repo)
    stayer = target[-1].name
    before = disks.pack_inodes(disks.pool_directories(fork)[stayer])

    job = five.finish(fork.begin_move(*target))
    assert fork.can_fetch(pooled) and fork.can_fetch(own)
    assert disks.pack_inodes(disks.pool_directories(fork)[stayer]) == before
    assert (
        job["progress"]["bytes_done"] == job["progress"]["bytes_total"] == 2 * fork.network()["bytes_stored"]
    )
    fork.fork().fsck()


def test_detach_takes_one_member_alone(five, seeded):
    upstream = seeded(five)
    fork, home = upstream.fork(), names(upstream.nodes())
    moved = fork.move(*elsewhere(fork), detach=True)
    assert (moved["network"], upstream.info()["storages"]) == (None, home)
    assert moved["storages"] != home
    fork.fsck()


def test_the_number_of_storages_is_the_replication_factor_and_a_network_can_come_back(five, seeded, work):
    repo = seeded(five)
    home = repo.nodes()
    for nodes in (five.nodes, five.nodes[:1], home, home):
        assert repo.move(*nodes)["storages"] == names(nodes)
        push_commit(repo, work)
        assert len(repo.settle()) == len(nodes)
    repo.fsck()


def test_a_joiner_on_other_storages_is_moved_first(five, seeded, work):
    upstream, copy = seeded(five), five.create()
    push_commit(copy, work)
    copy.move(*elsewhere(upstream))
    assert copy.join(upstream)["storages"] == upstream.info()["storages"]
    assert own_objects(copy) == 3
    copy.fsck()

    misfit = five.create(object_format="sha256")
    misfit.move(*elsewhere(upstream))
    assert five.request("PUT", f"{misfit.route}/network", {"member": upstream.id})[0] == 409


def test_a_verdict_moves_with_its_repository(five, seeded, work):
    repo = seeded(five)
    commands, route = [(ZERO, work.git("rev-parse", "HEAD"), "refs/tags/once")], route_to(repo)

    def result():
        """Routers pass the lead around to spread it, above all when a move has just ended."""
        same = route_to(repo, request_id=route.request_id)
        with suppress(NotLeader, OutcomeUnknown):
            return Direct(five, five.leader_of(repo)).push(same, commands, pack_of(work))[1]

    assert wait_for(result, "the verdict") == "ok refs/tags/once"
    repo.move(*elsewhere(repo))
    assert wait_for(result, "the verdict again") == "ok refs/tags/once"


def test_a_large_push_that_lands_after_the_copy_is_copied_before_writes_are_stopped(five, seeded, work):
    repo, size = seeded(five), 9 << 20
    target, commit = elsewhere(repo), work.commit(data=os.urandom(size))
    with five.failpoint("move-frozen") as frozen:
        with five.failpoint("move-copied") as copied:
            job = repo.begin_move(*target)
            copied.wait_reached()
            work.git("push", repo.url, "main")
        frozen.wait_reached()
        wait_for(lambda: five.job(job)["progress"]["bytes_done"] > size, "the push to count as copied")
    assert five.finish(job)["result"]["storages"] == names(target)
    assert repo.refs() == {"refs/heads/main": commit}
    repo.fsck()


@pytest.mark.parametrize("point", ["move-frozen", "move-handed-off", "move-adopted"])
def test_requests_that_meet_a_move_wait_and_then_succeed(five, seeded, work, point):
    repo = seeded(five)
    doomed, renamed, commit = repo.fork(), repo.fork(), work.commit()
    target, new_path, fork_path = elsewhere(repo), five.unused_path(), five.unused_path()
    with ThreadPoolExecutor(5) as threads, five.failpoint(point) as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        calls = [
            threads.submit(work.git, "push", repo.url, "main"),
            threads.submit(doomed.delete),
            threads.submit(renamed.update, path=new_path),
            threads.submit(repo.fork, fork_path),
            threads.submit(repo.info),
        ]
        wait_for(lambda: len(five.sql("SELECT FROM intents")) == 3, "the requests to be under way")
        assert not any(call.done() for call in calls[:4])
    five.finish(job)
    assert [call.result() for call in calls][3].info()["storages"] == names(target)
    assert repo.refs() == {"refs/heads/main": commit}
    assert [member["path"] for member in repo.network()["items"]] == [repo.path, new_path, fork_path]


@pytest.mark.parametrize("operation", ["fork", "leave", "delete"])
def test_a_move_that_overtakes_an_intent_leaves_the_catalog_right(five, seeded, operation):
    repo = seeded(five)
    other, target = repo.fork(), elsewhere(repo)
    with ThreadPoolExecutor(1) as thread, five.failpoint("intent-logged") as failpoint:
        call = thread.submit(getattr(other, operation))
        failpoint.wait_reached()
        with five.failpoint("move-switched" if operation == "fork" else "move-adopted") as moving:
            job = repo.begin_move(*target)
            moving.wait_reached()
    call.result()
    five.finish(job)
    assert len(repo.network()["items"]) == (3 if operation == "fork" else 1)


def test_a_move_to_a_storage_that_cannot_take_it_is_refused(five, seeded):
    repo = seeded(five)
    before, target = repo.info(), elsewhere(repo)

    def refusal(*storages):
        status, answer = five.request("POST", f"{repo.route}/move", {"storages": storages})
        return status, answer["error"]["message"]

    assert refusal("nowhere") == (
        400,
        f"there is no storage 'nowhere'; the storages are {', '.join(names(five.nodes))}",
    )
    assert refusal()[0] == refusal("node-1", "node-1")[0] == 400
    target[0].stop()
    assert refusal(*names(target)) == (503, f"{target[0].name} is down, so nothing was moved")
    target[0].start()
    five.wait_until_ready()
    assert repo.info() == before


def test_a_target_that_dies_fails_the_move_and_leaves_the_source_untouched(five, seeded, work):
    repo = seeded(five)
    before, target = repo.info(), elsewhere(repo)
    with five.failpoint("move-expected") as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        target[0].kill()
    assert target[0].name in five.finish(job, "failed")["error"]["message"]
    assert repo.info() == before
    push_commit(repo, work)
    target[0].start()
    five.wait_until_ready()


def test_the_source_keeps_its_copies_until_the_target_has_them_all(five, seeded):
    repo = seeded(five)
    sources, target = repo.directories(), elsewhere(repo)
    with five.failpoint(f"apply-{repo.id}", target[0]) as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        wait_for(lambda: "every new copy" in five.job(job)["progress"]["step"], "the move to wait")
        assert repo.info()["storages"] == names(target)
        assert all(path.exists() for path in sources.values())
    five.finish(job)


def test_a_slow_copy_shows_its_pace_resumes_after_a_cut_and_can_be_cancelled(new_cluster, work):
    cluster = new_cluster(2, {"replication_bandwidth": "512KiB"}, {"replication_factor": 1})
    repo = cluster.create()
    work.commit(data=os.urandom(10 << 20))
    work.git("push", repo.url, "main")
    (source,) = repo.nodes()
    (target,) = set(cluster.nodes) - {source}

    job = repo.begin_move(target)

    def under_way():
        progress = cluster.job(job)["progress"]
        return progress["bytes_done"] > 5 << 18 and progress["bytes_per_second"] and progress

    progress = wait_for(under_way, "progress")
    assert 0 < progress["bytes_per_second"] < 768 << 10
    assert progress["seconds_left"] >= 1
    cluster.api("POST", f"/jobs/{job['id']}/cancel")
    cluster.finish(job, "cancelled")
    assert repo.nodes() == [source]

    target.kill()
    target.configure(replication_bandwidth=0)
    target.start()
    cluster.wait_until_ready()
    repo.move(target)
    assert "resuming a download" in target.log_text()
    assert cluster.request("POST", f"/jobs/{job['id'] + 1}/cancel")[0] == 409
    assert [each["state"] for each in cluster.api("GET", "/jobs")["items"]] == ["done", "cancelled"]
    repo.fsck()


def test_a_move_takes_the_pool_as_a_prune_during_its_copy_leaves_it(five, seeded, work):
    upstream = seeded(five)
    dead = force_push_away_a_secret(upstream, work)
    fork, target = upstream.fork(), elsewhere(upstream)
    with five.failpoint("move-copied") as failpoint:
        job = upstream.begin_move(*target)
        failpoint.wait_reached()
        upstream.optimize(prune_pool=True)
    five.finish(job)
    assert names(fork.nodes()) == names(target) and not fork.can_fetch(dead)
    fork.fsck()
