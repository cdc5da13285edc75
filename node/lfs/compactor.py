"""On the leader: merges the LFS indexes of a record, so that they stay few however many objects it has."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakValueDictionary

from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import MergeLfs
from millpond.cluster.state.records import LfsIndex, Repository
from millpond.node.context import SetContext
from millpond.node.lfs.lookup import reading_indexes
from millpond.node.storage import lfs_index

MANY_INDEXES = 16
MOST_INDEXES = 32
"""With this many, uploads wait for the merge."""


def to_merge(indexes: Sequence[LfsIndex]) -> list[LfsIndex]:
    """The lighter half, and more until the next is as heavy as all of those together.

    That rewrites each row a logarithmic number of times. Objects weigh too, so that a fork's small uploads
    leave alone the indexes that it shares with its relatives, and whose bytes are counted only once.
    """

    def weight(index: LfsIndex) -> int:
        return index.file.size + index.size // 1024

    ascending, lighter = sorted(indexes, key=weight), 0
    for number, each in enumerate(ascending):
        if number >= MANY_INDEXES // 2 and weight(each) >= lighter:
            return ascending[:number]
        lighter += weight(each)
    return ascending


class IndexCompactor:
    """A merge loses no object, so neither an upload nor a push can invalidate it."""

    def __init__(self, context: SetContext) -> None:
        self._context = context
        self._locks: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    def notice(self, record: Repository) -> None:
        """Called for every change."""
        if len(record.lfs) >= MANY_INDEXES and self._context.group.is_leader and record.id not in self._locks:
            self._context.background.spawn(self._try_to_merge(record.id))

    async def keep_up(self, repository_id: int) -> None:
        record = self._context.applier.state.repositories.records.get(repository_id)
        if record and len(record.lfs) >= MOST_INDEXES:
            await self._merge(repository_id)

    async def _try_to_merge(self, repository_id: int) -> None:
        """After a failure, the next change brings another try."""
        with suppress(MillpondError, OSError):
            await self._merge(repository_id)

    async def _merge(self, repository_id: int) -> None:
        context = self._context
        lock = self._locks.setdefault(repository_id, asyncio.Lock())
        async with lock, context.proposer.proposal(None) as proposal:
            context.route_check.require_in_place(repository_id)
            record = context.applier.state.repositories.repository_or_pool(repository_id)
            if not all(map(context.lfs_store.remember, to_merge(record.lfs))):
                record = (await context.route_check.on_leader(repository_id)).record
            if len(record.lfs) < MANY_INDEXES:
                return
            old = to_merge(record.lfs)
            with reading_indexes(context, record):
                new = await blocking(lambda: lfs_index.build_sorted(context.lfs_store.rows(old)))
            assert new is not None
            await proposal.send_to_majority({new.index.file: new.data})
            # What was not counted before may be listed by an index that stays.
            objects = min(new.index.objects, sum(each.objects for each in old))
            index = replace(
                new.index, objects=objects, size=min(new.index.size, sum(each.size for each in old))
            )
            # It raises the generation, which would invalidate a rewrite that is in its second pass.
            async with context.proposer.write_lock(repository_id):
                await proposal.submit(MergeLfs(repository_id, tuple(each.file for each in old), index))
