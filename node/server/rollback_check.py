"""Before a node first votes, it asks what others know of its logs. Its disk may be an old copy."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import recovery
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, Nothing, Storage
from millpond.node.server.local_sets import LocalSets

_RESPONSE_TIMEOUT = 2.0
_ROUTER_TIMEOUT = 5.0
"""For a router that is starting too. No client can reach a set without one, so the wait delays nobody."""


async def check_for_rollback(rpc: RpcClient, routers: Sequence[str], sets: LocalSets) -> None:
    async def ask_router(url: str) -> None:
        with suppress(MillpondError):
            known = await rpc.call(
                url.rstrip("/"), ROUTER, recovery.ROUTER_POSITIONS, Nothing(), _RESPONSE_TIMEOUT
            )
            sets.learn(known.sets, from_router=True)

    async def ask_peer(peer: Storage) -> None:
        with suppress(MillpondError):
            known = await rpc.call(peer.url, peer.id, recovery.PEER_POSITIONS, Nothing(), _RESPONSE_TIMEOUT)
            sets.learn(known.sets, from_router=False)

    if peers := {peer for each in sets.all() for peer in each.set_peers.storage_set.members}:
        await asyncio.gather(*map(ask_router, routers), *map(ask_peer, peers - {sets.me}))
        with suppress(TimeoutError):
            async with asyncio.timeout(_ROUTER_TIMEOUT):
                await sets.heard_from_router.wait()
    sets.allow_voting()
