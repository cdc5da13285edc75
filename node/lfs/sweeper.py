"""Deletes this node's copies of the LFS objects that no index lists any more."""

import asyncio
import time
from contextlib import suppress

from millpond.cluster.errors import Unavailable
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
from millpond.node.context import SetContext

_LOOK_EVERY, _LONGEST_PAUSE = 2.0, 300.0
_IDLE_SHARE = 20
"""It rests at least this many times as long as its last sweep took."""


class Sweeper:
    """Uploads alone cause no sweep, which takes time in proportion to all of the set's objects."""

    def __init__(self, context: SetContext) -> None:
        self._context = context
        self._lock = asyncio.Lock()

    async def run(self) -> None:
        """A checkpoint removes indexes, as does the end of a stage or a capture. So each can free more."""
        context, store, clock = self._context, self._context.lfs_store, asyncio.get_running_loop().time
        pause, retry_at, seen = _LOOK_EVERY, 0.0, None
        while True:
            await next_tick(_LOOK_EVERY)
            if not (store.may_have_garbage or store.unlisted):
                pause, retry_at = _LOOK_EVERY, 0
                continue
            now = context.group.snapshot_index, context.store.stages(), await blocking(store.held)
            if clock() >= retry_at or now != seen:
                with suppress(Unavailable):
                    await asyncio.sleep(min(_IDLE_SHARE * await self.sweep(), _LONGEST_PAUSE))
                pause = min(2 * pause, _LONGEST_PAUSE)
                retry_at, seen = clock() + pause, now

    async def sweep(self) -> float:
        """Return the CPU time that it took."""
        context = self._context
        async with self._lock:
            if await blocking(context.lfs_store.settle_if_empty):
                return 0
            await context.group.read_barrier()
            records = list(context.applier.state.repositories.records.values())

            def sweep() -> float:
                began = time.thread_time()
                others = {file.digest for record in records for file in record.object_files.values()}
                context.lfs_store.sweep_objects({each for record in records for each in record.lfs}, others)
                return time.thread_time() - began

            return await blocking(sweep)
