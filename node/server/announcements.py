"""Tells the cluster where this storage is."""

import asyncio
from collections.abc import Sequence

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, Storage
from millpond.cluster.runtime.ticks import next_tick
from millpond.node.server.recent_routers import RecentRouters

log = structlog.get_logger()

_TIMEOUT = 5.0
_RETRY = 0.2
_EVERY = 5.0
_INTERVALS_WHILE_POLLED = 6
"""A poll shows that a router knows this storage, but that router may have lost touch with the catalog."""
_LONGEST_GAP_IN_POLLS = 1.5


async def announce_forever(rpc: RpcClient, urls: Sequence[str], me: Storage, polls: RecentRouters) -> None:
    """One router is enough, since they share the catalog."""
    reported = None
    while True:
        faults: list[str] = []
        for url in urls:
            try:
                await rpc.call(url.rstrip("/"), ROUTER, calls.ANNOUNCE, me, _TIMEOUT)
                faults.clear()
                break
            except MillpondError as error:
                faults.append(str(error))
        if faults and faults != reported:
            log.warning("no router took this node's announcement", why="; ".join(faults))
        reported = faults
        await (asyncio.sleep(_RETRY) if faults else _until_due(polls))


async def _until_due(polls: RecentRouters) -> None:
    for _ in range(_INTERVALS_WHILE_POLLED):
        await next_tick(_EVERY)
        if not polls.has_heard_within(_LONGEST_GAP_IN_POLLS):
            return
