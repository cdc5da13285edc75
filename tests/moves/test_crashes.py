"""Whatever dies at whichever step, a move ends with one writable home and every acknowledged push."""

import time

import pytest

from millpond.router.fleet.failover import TIMEOUT
from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.moves.steps import elsewhere, leader_among, names
from tests.networks.steps import push_commit

STEPS = ["move-expected", "move-frozen", "move-received", "move-handed-off", "move-adopted", "move-switched"]


@pytest.fixture(scope="module")
def five(running_cluster):
    with running_cluster(5) as cluster:
        yield cluster


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("victim", ["router", "source leader", "target leader"])
def test_a_kill(five, seeded, work, victim, step):
    upstream = seeded(five)
    fork = upstream.fork()
    source, target = upstream.nodes(), elsewhere(upstream)
    acknowledged = push_commit(fork, work)
    with five.failpoint(step) as failpoint:
        job = fork.begin_move(*target)
        failpoint.wait_reached()
        if step in ("move-expected", "move-switched"):
            acknowledged = push_commit(fork, work)
        daemon = (
            five.router
            if victim == "router"
            else leader_among(five, source if "source" in victim else target)
        )
        daemon.kill()
    daemon.start()
    five.wait_until_ready()

    assert five.finish(job)["result"]["storages"] == names(target)
    assert fork.refs() == {"refs/heads/main": acknowledged}
    push_commit(fork, work)
    fork.fsck()
    disks.wait_until_disks_match_the_catalog(five)
    five.check()


def test_a_target_may_take_longer_to_restart_than_a_request_would_wait(five, seeded):
    repo = seeded(five)
    target = elsewhere(repo)
    newcomer = next(node for node in target if node not in repo.nodes())
    with five.failpoint("move-expected") as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        newcomer.kill()
    late = time.monotonic() + TIMEOUT + 1
    wait_for(lambda: five.job(job)["finished_at"] or time.monotonic() > late, "a request's patience to end")
    newcomer.start()
    five.wait_until_ready()
    assert five.finish(job)["result"]["storages"] == names(target)


def test_another_router_finishes_the_job_of_one_that_stays_dead(five, seeded):
    repo = seeded(five)
    target = elsewhere(repo)
    with five.failpoint("move-handed-off") as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        transferee = five.add_router()
        five.router.kill()
    assert five.finish(job, router=transferee)["result"]["storages"] == names(target)
    transferee.stop()
    five.routers.remove(transferee)
    five.router.start()
    five.wait_until_ready()


def test_a_frozen_network_thaws_when_its_target_is_lost(five, seeded, work):
    repo = seeded(five)
    home, target = repo.nodes(), elsewhere(repo)
    with five.failpoint("move-frozen") as failpoint:
        job = repo.begin_move(*target)
        failpoint.wait_reached()
        for node in target[:2]:
            node.kill()
    push_commit(repo, work)
    five.finish(job, "failed")
    assert repo.nodes() == home
    for node in target[:2]:
        node.start()
    wait_for(lambda: not any(map(disks.files_in_transit, five.nodes)), "the target to drop what it was sent")
    disks.wait_until_disks_match_the_catalog(five)
