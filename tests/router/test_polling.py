"""How often a router polls a node, on a simulated clock."""

import asyncio
from itertools import pairwise

import pytest

from millpond.cluster.rpc.messages import NodeStatus, SetStatus, Storage, StorageSet
from millpond.cluster.runtime import ticks
from millpond.router.fleet import node as polling
from millpond.router.fleet.node import POLL_INTERVAL, POLL_TIMEOUT, QUIET_AFTER, QUIET_POLL_INTERVAL, Node
from tests.router.clock import Clock

STORAGE = Storage("a", "a", "")


class Scene:
    def __init__(self, clock):
        self.clock = clock
        self.node = Node(STORAGE, self)
        self.polls, self.term, self.is_silent = [], 1, False

    async def call(self, *_):
        if self.is_silent:
            await asyncio.Event().wait()
        self.polls.append(self.clock.now)
        report = SetStatus(StorageSet(1, (STORAGE,)), self.term, "a", None, 0, 0)
        return NodeStatus(STORAGE, (report,), bytes_used=0, bytes_free=1, room=1)

    def after(self, seconds, script):
        async def main():
            watching = asyncio.create_task(self.node.watch())
            await asyncio.sleep(seconds)
            result = await script()
            watching.cancel()
            return result

        return self.clock.run(main())

    async def gaps(self):
        self.polls.clear()
        await asyncio.sleep(5)
        return {round(later - earlier, 2) for earlier, later in pairwise(self.polls)}


@pytest.fixture
def scene(monkeypatch):
    clock = Clock()
    for module in (polling, ticks):
        monkeypatch.setattr(module, "time", clock)
    return Scene(clock)


def test_a_quiet_node_is_polled_less_until_one_of_its_sets_changes(scene):
    async def script():
        assert await scene.gaps() == {QUIET_POLL_INTERVAL}
        scene.term += 1
        assert await scene.gaps() == {POLL_INTERVAL}

    scene.after(QUIET_AFTER + 2.1, script)


def test_a_request_has_a_quiet_node_polled_at_once_and_often_afterwards(scene):
    async def script():
        scene.node.note_use()
        await asyncio.sleep(0.001)
        assert scene.polls[-1] > scene.clock.now - 0.01
        assert await scene.gaps() == {POLL_INTERVAL}

    scene.after(QUIET_AFTER + 2.1, script)


@pytest.mark.parametrize("falls_silent_at", [2.1, *(QUIET_AFTER + 2 + n / 10 for n in (1, 4, 6, 9))])
@pytest.mark.parametrize("is_used", [False, True])
def test_a_silent_node_is_offline_as_soon_whether_or_not_it_was_quiet(scene, falls_silent_at, is_used):
    async def script():
        scene.is_silent = True
        if is_used:
            scene.node.note_use()
        await asyncio.sleep(scene.polls[-1] + POLL_TIMEOUT - 0.01 - scene.clock.now)
        assert scene.node.online
        await asyncio.sleep(POLL_INTERVAL + 0.02)
        assert not scene.node.online

    scene.after(falls_silent_at, script)


def test_no_tick_is_later_than_its_interval(scene):
    for step in range(1000):
        scene.clock.now = 1000 + step / 1000
        wait = ticks.until_tick(0.5)
        assert 0 < wait <= 0.5
        assert (scene.clock.now + wait) % 0.5 < 0.002
