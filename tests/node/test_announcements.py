"""How often a node announces itself, on a simulated clock."""

import asyncio

from millpond.cluster.rpc.messages import Storage
from millpond.cluster.runtime import ticks
from millpond.node.server import recent_routers
from millpond.node.server.announcements import announce_forever
from tests.router.clock import Clock


def test_a_node_announces_itself_seldom_while_it_is_polled_and_soon_once_it_is_not(monkeypatch):
    clock, polls, announced = Clock(), recent_routers.RecentRouters(), []
    for module in (recent_routers, ticks):
        monkeypatch.setattr(module, "time", clock)

    class Rpc:
        async def call(self, *_):
            announced.append(round(clock.now - 1000))

    async def main():
        announcing = asyncio.create_task(announce_forever(Rpc(), ["router"], Storage("a", "a", ""), polls))
        for _ in range(42):
            polls.note(None, "router")
            await asyncio.sleep(1)
        await asyncio.sleep(10)
        announcing.cancel()

    clock.run(main())
    assert announced == [0, 30, 45, 50]
