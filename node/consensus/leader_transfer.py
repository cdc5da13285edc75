"""Passes a set's leadership on: when this node cannot write, when it stops, and when a router asks."""

import math
import time

from millpond.cluster.errors import Conflict
from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaQuery, StatusRequest, TransferLeadership
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.state.decisions import Decision
from millpond.node.replicas.applier import Applier
from millpond.node.set_peers import SetPeers

_TRANSFER_EVERY = 2.0
_RESPONSE_TIMEOUT = 1.0
_AVOID_AFTER_GIVING_UP = 30.0
_AVOID_AFTER_RESTART = 2.0
"""Long enough for every router to see it. A router then waits for the member to be steady."""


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
        self._avoids_lead_until = -math.inf

    @property
    def avoids_lead(self) -> bool:
        """It is stopping, has just restarted, or has just given up the lead for a reason that may return."""
        return time.monotonic() < self._avoids_lead_until

    def note_restart(self) -> None:
        """A restart can fall between two of a router's polls."""
        self._avoids_lead_until = time.monotonic() + _AVOID_AFTER_RESTART

    async def resign(self) -> None:
        self._avoids_lead_until = math.inf
        await self._group.resign()

    async def on_request(self, request: TransferLeadership, work_lost: float) -> None:
        """`work_lost` is the age of the oldest write, repack or sync, which would have to begin again."""
        if request.max_work_lost is not None and work_lost > request.max_work_lost:
            raise Conflict(f"{self._set_peers.me.name} has had work under way for {work_lost:.1f} s")
        await self._group.transfer_leadership(request.transferee)

    async def to_node_with_space(self, size: int = 0) -> bool:
        """False if no member of the set has room for more than `size` bytes."""
        statuses = await self._set_peers.broadcast(
            calls.STATUS, StatusRequest(is_probe=True), _RESPONSE_TIMEOUT
        )
        transferee = max(statuses, key=lambda storage: statuses[storage].room, default=None)
        if transferee is None or statuses[transferee].room <= size:
            return False
        await self._give_up_to(transferee.id)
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
            await self._give_up_to(up_to_date[0])

    async def _give_up_to(self, storage_id: str) -> None:
        self._avoids_lead_until = max(self._avoids_lead_until, time.monotonic() + _AVOID_AFTER_GIVING_UP)
        await self._group.transfer_leadership(storage_id)
