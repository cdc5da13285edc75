"""One node, as far as polling it shows."""

import asyncio
import time
from collections.abc import Mapping

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
from millpond.cluster.rpc.client import Interrupted, RpcClient
from millpond.cluster.rpc.messages import (
    NodeStatus,
    RouterInfo,
    SetStatus,
    StatusRequest,
    Storage,
    StorageSet,
    Topology,
)
from millpond.cluster.runtime.ticks import tick_or_wake
from millpond.router.fleet.member_history import History, extended
from millpond.router.fleet.positions import LogPositions

log = structlog.get_logger()

POLL_INTERVAL = 0.5
QUIET_POLL_INTERVAL = 1.0
QUIET_AFTER = 10.0
"""A node is quiet when this router has not used it, and its sets have reported no change, for this long."""
MIN_POLL_INTERVAL = 0.02
POLL_TIMEOUT = 2.5
_WAITS_PER_POLL = 5


class Node:
    """Polls one node, and tells it which sets to run. Offline, it has no `sets` and no `histories`."""

    def __init__(
        self,
        storage: Storage,
        rpc: RpcClient,
        router: RouterInfo | None = None,
        positions: LogPositions | None = None,
    ) -> None:
        self.storage, self._rpc = storage, rpc
        self._router, self._positions = router, positions
        self.status: NodeStatus | None = None
        """None while it is offline."""
        self.last_status: NodeStatus | None = None
        self.sets: Mapping[int, SetStatus] = {}
        self.histories: Mapping[int, History] = {}
        self.heard_at = time.monotonic()
        self.silent_since = self.heard_at
        """While it is offline, when the first poll that it missed was sent."""
        self.busy = 0
        """This router's requests in flight there."""
        self.polled = asyncio.Event()
        self._assigned: tuple[StorageSet, ...] = ()
        self._retired: Mapping[int, bool] = {}
        self._wake = asyncio.Event()
        self._refusal = ""
        self._active_at = self.heard_at
        self._is_quiet = False
        """Whether the wait for the next poll is the long one."""

    @property
    def online(self) -> bool:
        return self.status is not None

    def serves(self, set_id: int) -> bool:
        report = self.sets.get(set_id)
        return report is not None and report.failure is None and report.rolled_back is None

    def assign(self, storage: Storage, sets: tuple[StorageSet, ...], retired: Mapping[int, bool]) -> None:
        """Record the catalog's view of this node. The next poll passes it on."""
        if (storage, sets, retired) != (self.storage, self._assigned, self._retired):
            self.storage = storage
            self._assigned = sets
            self._retired = retired
            self.poll_now()

    def poll_now(self) -> None:
        self._wake.set()

    def note_use(self) -> None:
        """Before a request to one of its sets, whose failover depends on frequent polls."""
        self._active_at = time.monotonic()
        if self._is_quiet:
            self.poll_now()

    async def watch(self) -> None:
        while True:
            self._wake.clear()
            await self.poll()
            self.polled.set()
            unused_for = time.monotonic() - self._active_at
            self._is_quiet = self.online and not self.busy and unused_for >= QUIET_AFTER
            interval = QUIET_POLL_INTERVAL if self._is_quiet else POLL_INTERVAL
            await tick_or_wake(interval, self._wake, at_least=MIN_POLL_INTERVAL)

    async def poll(self) -> None:
        sent_at = time.monotonic()
        try:
            known = self._positions.of(each.id for each in self._assigned) if self._positions else {}
            # So that a node which falls silent is offline as soon after its last answer, quiet or not.
            is_late = self._is_quiet and sent_at - self.heard_at > POLL_INTERVAL
            waits = _WAITS_PER_POLL - is_late
            self._note(await self._call(calls.STATUS, StatusRequest(self._router, known), waits))
        except (MillpondError, ValueError) as error:
            if self.online or not self.polled.is_set():
                log.warning("storage is offline", storage=self.storage.name, cause=str(error))
                self.silent_since = sent_at
                if self._positions:
                    self._positions.save_soon()
                    self._positions.note_gone(self.storage.id)
            self.status = None
            self.sets = {}
            self.histories = {}
            return
        ended = self.sets.keys() & self._retired.keys()
        if not ended and all(map(self._knows, self._assigned)):
            return
        try:
            fenced = {set_id for set_id in ended if self._retired[set_id]}
            topology = Topology(self._assigned, tuple(ended - fenced), tuple(fenced), awaits_watermark=True)
            self._note(await self._call(calls.TOPOLOGY, topology))
        except (MillpondError, ValueError) as error:
            if self._refusal != str(error):
                self._refusal = str(error)
                log.warning("storage did not take its sets", storage=self.storage.name, cause=str(error))

    async def _call(
        self, rpc_call: Call[RequestT, ResponseT], request: RequestT, waits: int = _WAITS_PER_POLL
    ) -> ResponseT:
        """In several short waits, so that a stall of this router uses up only one of them."""
        call = asyncio.create_task(self._rpc.call(self.storage.url, self.storage.id, rpc_call, request))
        wait = POLL_TIMEOUT / _WAITS_PER_POLL
        try:
            for _ in range(waits):
                await asyncio.wait([call], timeout=wait)
                if call.done():
                    return call.result()
            raise Interrupted(f"{self.storage.url} did not answer within {waits * wait:g} s")
        finally:
            call.cancel()

    def _knows(self, wanted: StorageSet) -> bool:
        known = self.sets[wanted.id].set.members if wanted.id in self.sets else ()
        return {(each.id, each.url) for each in known} == {(each.id, each.url) for each in wanted.members}

    def _note(self, status: NodeStatus) -> None:
        if self._positions:
            status = self._positions.note_status(status)
        if not self.online:
            log.info("storage is online", storage=self.storage.name)
        if self.status is None or status.sets != self.status.sets:
            self._active_at = time.monotonic()
        self.status, self.heard_at = status, time.monotonic()
        self.sets = {each.set.id: each for each in status.sets}
        self.last_status, self.histories = status, extended(self.histories, self.heard_at, self.sets)
