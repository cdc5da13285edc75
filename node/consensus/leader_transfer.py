"""Passes a set's leadership on when this node cannot write: its disk is full, or it lacks a repository."""

import time

from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaQuery, StatusRequest
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.state.decisions import Decision
from millpond.node.replicas.applier import Applier
from millpond.node.set_peers import SetPeers

_TRANSFER_EVERY = 2.0
_RESPONSE_TIMEOUT = 1.0


class LeaderTransfer:
    """Chooses the transferee by asking the peers. Raft carries the transfer out."""

    def __init__(
        self,
        group: Group[Decision],
        applier: Applier,
        set_peers: SetPeers,
        background: Background,
    ) -> None:
        self._group = group
        self._applier = applier
        self._set_peers = set_peers
        self._background = background
        self._last_begun_at = -_TRANSFER_EVERY

    async def to_node_with_space(self) -> bool:
        """False if no member of the set has any."""
        statuses = await self._set_peers.broadcast(
            calls.STATUS, StatusRequest(is_probe=True), _RESPONSE_TIMEOUT
        )
        transferee = max(statuses, key=lambda storage: statuses[storage].room, default=None)
        if transferee is None or not statuses[transferee].room:
            return False
        await self._group.transfer_leadership(transferee.id)
        return True

    def begin_to_node_with_replica(self, repository_id: int) -> None:
        """In the background, and at most once in `_TRANSFER_EVERY` however many writes are failing."""
        if time.monotonic() - self._last_begun_at > _TRANSFER_EVERY:
            self._last_begun_at = time.monotonic()
            self._background.spawn(self._to_node_with_replica(repository_id))

    async def _to_node_with_replica(self, repository_id: int) -> None:
        record = self._applier.state.repositories.records.get(repository_id)
        query = ReplicaQuery(self._set_peers.set_id, repository_id)
        statuses = await self._set_peers.broadcast(calls.REPLICA, query, _RESPONSE_TIMEOUT)
        up_to_date = [
            storage.id
            for storage, status in statuses.items()
            if record
            and status.replica
            and status.replica.generation >= record.generation
            and not status.damage
        ]
        if up_to_date and self._set_peers.me.id not in up_to_date:
            await self._group.transfer_leadership(up_to_date[0])
