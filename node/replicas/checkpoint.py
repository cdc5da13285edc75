"""Decides when the log is compacted, and frees the files that only its entries needed."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import MadeDurable, MakeDurableRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.machine import Snapshot
from millpond.node.config import NodeConfig
from millpond.node.replicas.applier import Applier
from millpond.node.set_peers import SetPeers
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_store import LfsStore

log = structlog.get_logger()

_POLL = 0.5
_TIMEOUT = 120.0
_LINGER = 1.0
_SOON = 2.0
_OVERDUE = 2
"""Writers wait once the log is this many times as long as a checkpoint's setting, plus the slack."""
_SLACK_ENTRIES, _SLACK_BYTES = 200, 1024 * 1024
_LONGEST_WAIT = 5.0


class Checkpointer:
    """The log is compacted to an index only when a majority has every repository on disk up to it."""

    def __init__(
        self,
        config: NodeConfig,
        group: Group[Decision],
        applier: Applier,
        store: FileStore,
        lfs_store: LfsStore,
        set_peers: SetPeers,
    ) -> None:
        self._config = config
        self._group = group
        self._applier = applier
        self._store = store
        self._lfs_store = lfs_store
        self._set_peers = set_peers
        # Not the log's snapshot index: after a crash or a snapshot from the leader, a sweep is still owed.
        self._swept_index = 0
        self._lock = asyncio.Lock()
        self._is_failing = False
        self._ended = asyncio.Event()

    async def run(self) -> None:
        last = time.monotonic()
        while not self._group.failure:
            if self._group.applied_index == self._swept_index:
                await self._group.wait_for_change()
            await next_tick(_POLL)
            if self._is_due(time.monotonic() - last):
                try:
                    await self.checkpoint()
                except (MillpondError, OSError) as error:
                    behind = "a replica is not on disk yet" if isinstance(error, TimeoutError) else str(error)
                    log.warning("the log cannot be compacted yet", set=self._set_peers.set_id, why=behind)
                last = time.monotonic()

    async def slow_down(self) -> None:
        """Before a client's write. If the log has outgrown its limits, wait for the checkpoint to end.

        A checkpoint that fails, as for a damaged repository, must not stop the writes to all others.
        """
        if self._is_overdue:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    while self._is_overdue:
                        await self._ended.wait()

    @property
    def _is_overdue(self) -> bool:
        config, group = self._config, self._group
        return not self._is_failing and (
            group.applied_index - group.snapshot_index
            >= _OVERDUE * config.checkpoint_entries + _SLACK_ENTRIES
            or group.log_bytes >= _OVERDUE * config.checkpoint_bytes + _SLACK_BYTES
        )

    async def checkpoint(self) -> None:
        """Afterwards the journal and the store have nothing that only the entries applied so far needed."""
        async with self._lock:
            if self._group.applied_index > self._swept_index:
                has_dropped, self._applier.has_dropped_objects = self._applier.has_dropped_objects, False
                try:
                    await self._checkpoint()
                    self._is_failing = False
                except BaseException as error:
                    self._applier.has_dropped_objects |= has_dropped
                    if not isinstance(error, TimeoutError | asyncio.CancelledError):
                        self._is_failing = True
                    raise
                finally:
                    self._ended.set()
                    self._ended = asyncio.Event()

    async def make_durable_for_peer(self, index: int) -> MadeDurable:
        if self._group.applied_index < index or self._group.has_diverged:
            await self._group.read_barrier()
        return MadeDurable(await self._applier.make_durable(self._group.applied_index))

    def _is_due(self, waited: float) -> bool:
        config, entries = self._config, self._group.applied_index - self._swept_index
        return entries > 0 and (
            entries >= config.checkpoint_entries
            or max(self._group.log_bytes, self._applier.replaced_bytes) >= config.checkpoint_bytes
            or (self._applier.has_dropped_objects and waited >= _SOON)
            or waited >= config.checkpoint_interval
        )

    async def _checkpoint(self) -> None:
        index, snapshot = self._group.applied_index, self._applier.state.snapshot()
        replaced = self._applier.replaced_bytes
        own = MadeDurable(await self._applier.make_durable(index))
        async with asyncio.timeout(_TIMEOUT):
            make_durable = MakeDurableRequest(self._set_peers.set_id, index)
            await self._set_peers.call_until_enough(
                calls.MAKE_DURABLE,
                make_durable,
                lambda peers: self._covers_all([own, *peers]),
                linger=_LINGER,
            )
        await failpoint("checkpoint-flushed", self._config.name)
        began, entries = time.monotonic(), self._group.applied_index - self._group.snapshot_index
        if index > self._group.snapshot_index:
            await self._group.compact(index, await blocking(codec.encode_snapshot, snapshot))
        took = round(time.monotonic() - began, 4)
        await failpoint("checkpoint-compacted", self._config.name)
        await blocking(self._sweep, index, snapshot)
        self._store.unpin(index)
        self._lfs_store.unpin(index)
        self._swept_index = index
        self._applier.replaced_bytes -= replaced
        log.info(
            "checkpoint", set=self._set_peers.set_id, index=index, entries=entries, snapshot_seconds=took
        )

    def _covers_all(self, disks: Sequence[MadeDurable]) -> bool:
        """A snapshot has no refs, and a member that is sent one drops its log. So each repository must be on
        a majority of disks first, or losing one node could lose it.
        """
        lacking = Counter(repository_id for disk in disks for repository_id in disk.damaged)
        return len(disks) - max(lacking.values(), default=0) >= self._set_peers.majority

    def _sweep(self, index: int, snapshot: Snapshot) -> None:
        self._store.sweep(
            index, {file.digest for record in snapshot.records for file in record.files.values()}
        )
