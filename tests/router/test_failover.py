"""The rules of failover, against nodes whose every answer the test decides, on a simulated clock."""

import asyncio

import pytest

from millpond.cluster.errors import (
    Conflict,
    MillpondError,
    NotFound,
    NotLeader,
    OutcomeUnknown,
    ReplicaBehind,
    StaleRoute,
    Unavailable,
)
from millpond.cluster.rpc.client import Interrupted, Unreachable
from millpond.cluster.rpc.messages import NodeStatus, SetStatus, Storage, StorageSet
from millpond.router.catalog.storages import StorageTopology
from millpond.router.fleet import failover, fleet
from millpond.router.fleet import node as polling
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.node import Node
from tests.router.clock import Clock

TIMEOUT = 0.3
WRITE = RequestKind(
    writes=True,
    problem="cannot take writes",
    retry="push again",
    unchanged="Nothing was changed",
    unknown="The outcome is unknown.",
)
SET = StorageSet(1, tuple(Storage(name, name, "") for name in "abc"))


class Scene:
    def __init__(self, clock):
        self.clock = clock
        self.fleet = Fleet(None, None, None)
        self.fleet.topology = StorageTopology({each.id: each for each in SET.members}, {1: SET})
        self.fleet.nodes = {each.id: Node(each, None) for each in SET.members}
        self.asked = []
        self.see(up="abc", leader="b")

    def see(self, up, leader, term=1):
        for name, node in self.fleet.nodes.items():
            node.sets = {1: SetStatus(SET, term, leader, None, 0, 0)} if name in up else {}

    def run(self, request_kind, *script, reroute=None, timeout=TIMEOUT):
        """Each attempt takes the next step of the script, and the last step repeats."""

        async def attempt(storage):
            step = script[min(len(self.asked), len(script) - 1)]
            self.asked.append(storage.name)
            if isinstance(step, Exception):
                raise step
            return await step() if callable(step) else step

        return self.clock.run(
            Failover(self.fleet, request_kind, "acme/app", timeout=timeout).run(1, attempt, reroute)
        )

    def hang_and_see(self, **facts):
        async def step():
            self.see(**facts)
            await asyncio.Event().wait()

        return step


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (failover, fleet, polling):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def scene(clock):
    return Scene(clock)


def test_a_read_prefers_the_leader_and_then_tries_each_other_replica(scene):
    assert scene.run(READ, Interrupted("x"), MillpondError("x"), "done") == "done"
    assert scene.asked == ["b", "a", "c"]


def test_a_read_goes_to_the_least_busy_replica(scene):
    scene.fleet.nodes["a"].busy = scene.fleet.nodes["b"].busy = 1
    scene.run(READ, "done")
    assert scene.asked == ["c"]


def test_a_final_refusal_is_not_repeated_and_settles_any_doubt(scene):
    with pytest.raises(Conflict):
        scene.run(WRITE, Interrupted("x"), Conflict("no"))
    assert scene.asked == ["b", "b"]


def test_a_write_that_never_got_through_changed_nothing(scene):
    with pytest.raises(Unavailable, match="Nothing was changed; push again"):
        scene.run(WRITE, Unreachable("x"), NotLeader("x"))


@pytest.mark.parametrize("doubt", [Interrupted("x"), OutcomeUnknown("x"), MillpondError("x")])
def test_one_doubtful_attempt_leaves_the_outcome_unknown(scene, doubt):
    with pytest.raises(OutcomeUnknown, match="The outcome is unknown"):
        scene.run(WRITE, doubt, NotLeader("x"))


def test_a_route_that_vanishes_after_a_doubtful_attempt_leaves_the_outcome_unknown(scene):
    async def reroute():
        raise NotFound("gone")

    with pytest.raises(OutcomeUnknown):
        scene.run(WRITE, Interrupted("x"), StaleRoute("x"), reroute=reroute)


@pytest.mark.parametrize("up", ["abc", "ac"], ids=["deposed", "silent"])
def test_a_write_leaves_a_former_leader_for_the_new_one(scene, up):
    assert scene.run(WRITE, scene.hang_and_see(up=up, leader="c", term=2), "done") == "done"
    assert scene.asked == ["b", "c"]


def test_a_healthy_leader_may_take_its_time(scene):
    assert scene.run(WRITE, NotLeader("x"), lambda: asyncio.sleep(3 * TIMEOUT, "done")) == "done"


def test_a_write_that_outlives_one_leader_has_full_patience_with_the_next(scene):
    async def slow_failure():
        await asyncio.sleep(2 * TIMEOUT)
        raise Interrupted("x")

    assert scene.run(WRITE, Interrupted("x"), slow_failure, NotLeader("x"), "done") == "done"


def test_a_call_that_hangs_without_a_majority_is_given_up_with_the_names(scene):
    with pytest.raises(Unavailable) as failure:
        scene.run(READ, scene.hang_and_see(up="b", leader=None))
    assert str(failure.value) == (
        "acme/app cannot be read: 1 of its 3 storages is reachable (a and c are down). "
        "Try again when one is back."
    )


@pytest.mark.parametrize("request_kind", [READ, WRITE], ids=["read", "write"])
@pytest.mark.parametrize("hangs", [False, True], ids=["down before", "down meanwhile"])
def test_without_a_majority_a_request_fails_within_ten_seconds(scene, request_kind, hangs):
    if not hangs:
        scene.see(up="b", leader=None)
    started = scene.clock.now
    with pytest.raises((Unavailable, OutcomeUnknown), match="a and c are down"):
        scene.run(request_kind, scene.hang_and_see(up="b", leader=None), timeout=failover.TIMEOUT)
    assert scene.clock.now - started < 10


def test_the_time_that_it_takes_to_miss_a_hung_majority_counts_against_the_patience(scene):
    async def hang_unnoticed():
        for node in scene.fleet.nodes.values():
            node.silent_since = scene.clock.now
        await asyncio.sleep(TIMEOUT)
        scene.see(up="", leader=None)
        # Any patience that was left would see them come back.
        scene.fleet.poll_now = lambda _: scene.see(up="abc", leader="b")
        await asyncio.Event().wait()

    with pytest.raises(OutcomeUnknown):
        scene.run(WRITE, hang_unnoticed, "done")


def test_a_router_that_stalls_during_a_poll_does_not_blame_the_node(clock, monkeypatch):
    monkeypatch.setattr(polling, "POLL_TIMEOUT", TIMEOUT)

    class Rpc:
        async def call(self, url, audience, route, question, timeout=None):
            async with asyncio.timeout(timeout):
                await asyncio.sleep(0)
                clock.now += 2 * TIMEOUT
                await asyncio.sleep(0.001)
            return NodeStatus(SET.members[0], (), bytes_used=0, bytes_free=1, room=1)

    node = Node(SET.members[0], Rpc())
    clock.run(node.poll())
    assert node.online


def test_no_member_is_polled_less_during_a_long_request(scene):
    uses = []
    for name, node in scene.fleet.nodes.items():
        node.note_use = lambda name=name: uses.append((name, scene.clock.now))

    async def long_upload():
        assert {name for name, _ in uses} == set("abc")
        await asyncio.sleep(2 * polling.QUIET_AFTER)
        return {name for name, at in uses if at > scene.clock.now - polling.POLL_INTERVAL}

    assert scene.run(WRITE, long_upload) == set("abc")


def test_a_leader_whose_followers_only_the_router_cannot_see_is_still_used(scene):
    scene.see(up="b", leader="b")
    assert scene.run(WRITE, "done") == "done"


def test_replicas_that_are_behind_get_longer_but_not_for_ever(scene, monkeypatch):
    monkeypatch.setattr(failover, "CATCH_UP_TIMEOUT", 3 * TIMEOUT)
    started = scene.clock.now
    with pytest.raises(Unavailable, match="still copying"):
        scene.run(READ, ReplicaBehind("still copying"))
    assert scene.clock.now - started > 2.5 * TIMEOUT
