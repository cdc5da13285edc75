"""After a start, takes over the directories that need no write, many in each visit to a thread."""

import asyncio
import resource
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, nullcontext
from itertools import compress, islice

from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.threads import blocking
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.directory import KnownChecksums
from millpond.node.replicas.replica import Replica

_BATCH = 32
_THREADS_PER_SET = 4
_COLD_BLOCKS = 8 * _BATCH
"""Blocks of 512 bytes: a page for each replica."""


class Adopter:
    """A node has one for all its sets.

    While the files are in the page cache, one batch is checked at a time, since threads that only pass the
    GIL around double the CPU time. While they come from the disk, many batches wait for it together.
    """

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()
        self._is_cold = False

    def begin(self, context: ReplicaContext, replicas: Sequence[Replica]) -> None:
        """Those that are not adopted stay behind, and must be woken after `wait`."""
        task = context.background.spawn(self._adopt(context, replicas))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def wait(self) -> None:
        """Until every set that has begun is done. It needs no peer, only this node's disk."""
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _adopt(self, context: ReplicaContext, replicas: Sequence[Replica]) -> None:
        checksums: KnownChecksums = {}

        async def work(queue: Iterator[Replica]) -> None:
            while batch := list(islice(queue, _BATCH)):
                async with nullcontext() if self._is_cold else self._turn:
                    before = _blocks_read()
                    await _adopt_batch(context, batch, checksums)
                    self._is_cold = _blocks_read() - before > _COLD_BLOCKS

        for are_pools in (True, False):
            queue = (replica for replica in replicas if replica.target.is_pool == are_pools)
            await together(work(queue) for _ in range(_THREADS_PER_SET))


def _blocks_read() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock


async def _adopt_batch(context: ReplicaContext, batch: list[Replica], checksums: KnownChecksums) -> None:
    async with AsyncExitStack() as locks:
        found = []
        for replica in batch:
            if _may_be_current(context, replica):
                await locks.enter_async_context(replica.disk_lock)
                found.append((replica, replica.target))
        if not found:
            return
        adopted = await blocking(lambda: [each.directory.adopt(record, checksums) for each, record in found])
        for replica, record in compress(found, adopted):
            replica.note_adopted(record)


def _may_be_current(context: ReplicaContext, replica: Replica) -> bool:
    if replica.applied or replica.is_busy or replica.damage or replica.deleted or replica.target.lfs:
        return False
    if (network := replica.target.network) is None:
        return True
    pool = context.replicas.get(network.pool_id)
    return bool(pool and pool.applied and pool.applied.generation >= network.pool_generation)
