"""Keeps a leader that is low on disk from accepting new data."""

from collections.abc import AsyncIterator
from dataclasses import dataclass

from millpond.cluster.errors import NotLeader, StorageFull
from millpond.node.consensus.leader_transfer import LeaderTransfer
from millpond.node.storage.space import Space

_BYTES_BETWEEN_CHECKS = 4 * 1024 * 1024


@dataclass(frozen=True)
class SpaceCheck:
    """Call it before taking a pack or starting a repack. Deletions must work without it."""

    node: str
    space: Space
    leader_transfer: LeaderTransfer

    async def require_room(self, size: int = 0, *, received: int = 0) -> None:
        """For what a user sends. If no peer can take over, the node evicts trash."""
        try:
            await self.require_spare_room(size, received=received)
        except StorageFull:
            await self.space.require_evicting(size)

    async def require_spare_room(self, size: int = 0, *, received: int = 0) -> None:
        """If this node has none and a peer has, the leadership goes there, and the request follows it.

        The peer must have room for what has been `received`, or the request would only go round the set.
        """
        try:
            self.space.require()
        except StorageFull:
            if await self.leader_transfer.to_node_with_space(received):
                raise NotLeader(f"{self.node} is low on disk") from None
            raise
        if size:
            self.space.require(size)

    async def while_there_is_room(self, pack: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        unchecked, received = _BYTES_BETWEEN_CHECKS, 0
        async for chunk in pack:
            if unchecked >= _BYTES_BETWEEN_CHECKS:
                await self.require_room(received=received)
                unchecked = 0
            unchecked += len(chunk)
            received += len(chunk)
            yield chunk
