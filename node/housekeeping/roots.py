"""Reads what keeps objects alive in several repositories at once, and what has changed there since.

Whatever drops objects works in two passes. The slow one runs while pushes go on. Then pushes wait for a
moment, while a second pass finds the objects that they have come to need.
"""

from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from millpond.cluster.errors import StaleRoute
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Pack, PackKey, Repository
from millpond.node.context import SetContext
from millpond.node.git.ids import Ids
from millpond.node.git.refs import RefTable
from millpond.node.git.splitter import Splitter
from millpond.node.replicas.applier import Version

_DISK_TIMEOUT = 30.0


@dataclass(frozen=True)
class Roots:
    """Some repositories and their pools, each as it was at some moment, and what all their refs point at."""

    records: Mapping[int, Repository]
    tips: set[bytes]
    refs: Mapping[int, RefTable] = field(default_factory=dict)
    """Only if asked for, since a network may have thousands of members."""

    @property
    def packs(self) -> list[Pack]:
        return distinct_packs(self.records.values())


@dataclass(frozen=True)
class Changes:
    """What has happened since the first pass began."""

    roots: Roots
    """The records as they are now, and all the tips that have been walked."""
    reached: Ids
    """What the new tips and the new packs reach. It may leave out what the earlier tips do."""
    splitter: Splitter | None
    """It has the packs of the records that changed last, and of their pools. None if none has changed."""


class RootReader:
    """For the leader."""

    def __init__(self, context: SetContext) -> None:
        self._git = context.git
        self._applier = context.applier
        self._views = context.views
        self._proposer = context.proposer
        self._route_check = context.route_check

    async def read(self, repository_ids: Iterable[int], *, with_refs: bool = False) -> Roots:
        """One that has been deleted is left out."""
        records: dict[int, Repository] = {}
        refs: dict[int, RefTable] = {}
        tips: set[bytes] = set()

        async def read_one(repository_id: int) -> None:
            self._route_check.require_in_place(repository_id)
            try:
                version = await self._route_check.on_leader(repository_id, _DISK_TIMEOUT)
            except StaleRoute:
                if repository_id in self._applier.state.repositories.records:
                    raise
                return
            records[repository_id] = version.record
            if with_refs:
                refs[repository_id] = version.refs
            await blocking(lambda: tips.update(ref.oid for _, ref in version.refs.under()))

        for repository_id in repository_ids:
            await read_one(repository_id)
        # Last, so that each has all the packs that its members have contributed by then.
        for pool_id in {each.network.pool_id for each in records.values() if each.network}:
            await read_one(pool_id)
        return Roots(records, tips, refs)

    @asynccontextmanager
    async def splitter(
        self, records: Collection[Repository], *, urgent: bool = False
    ) -> AsyncIterator[Splitter]:
        async with self.view(records) as path:
            git, object_format = self._git if urgent else self._git.niced(), next(iter(records)).object_format
            yield Splitter(git, path, object_format, is_partial=any(each.origin for each in records))

    def view(self, records: Collection[Repository]) -> AbstractAsyncContextManager[Path]:
        """It has the packs of all the records."""
        first = next(iter(records))
        packs = tuple(pack.as_added() for pack in distinct_packs(records))
        combined = Repository(first.id, first.path, first.object_format, "private", first.head, packs=packs)
        return self._views.writable(Version(combined, RefTable(), None))

    @asynccontextmanager
    async def paused(
        self, start: Roots, repository_ids: Callable[[], Iterable[int]], walked: Iterable[Pack] = ()
    ) -> AsyncIterator[Changes]:
        """Pushes to the repositories wait inside the block. The packs in `walked` do not count as new."""
        skipped = {pack.key for pack in walked}
        async with AsyncExitStack() as stack:
            # Once before taking the locks, so that pushes wait only for what has come during this call.
            changes = await self._catch_up(stack, Changes(start, Ids(), None), repository_ids(), skipped)
            for repository_id in sorted(repository_ids()):
                await stack.enter_async_context(self._proposer.write_lock(repository_id))
            yield await self._catch_up(stack, changes, repository_ids(), skipped)

    async def _catch_up(
        self, stack: AsyncExitStack, known: Changes, repository_ids: Iterable[int], skipped: set[PackKey]
    ) -> Changes:
        table, before = self._applier.state.repositories.records, known.roots
        now = {n: table[n] for n in repository_ids if n in table}
        later = await self.read([n for n, record in now.items() if record != before.records.get(n)])
        roots = Roots(
            {n: later.records.get(n, record) for n, record in now.items()}, before.tips | later.tips
        )
        if not later.records:
            return replace(known, roots=roots)
        new: dict[PackKey, Pack] = {}
        for record in (each for each in later.records.values() if each.id in now):
            had = (
                {pack.key for pack in before.records[record.id].packs} if record.id in before.records else ()
            )
            new |= {
                pack.key: pack for pack in record.packs if pack.key not in had and pack.key not in skipped
            }
        splitter = await stack.enter_async_context(self.splitter(later.records.values(), urgent=True))
        if not (tips := later.tips - before.tips) and not new:
            return Changes(roots, known.reached, splitter)
        reached = await splitter.reachable(tips, list(new.values()), await splitter.existing(before.tips))
        return Changes(roots, await blocking(lambda: known.reached | reached), splitter)


def distinct_packs(records: Iterable[Repository]) -> list[Pack]:
    """Each pack once, and as a base pack if any record has it as one."""
    packs = sorted(
        (pack for record in records for pack in record.packs), key=lambda pack: pack.kind == "base"
    )
    return list({pack.key: pack for pack in packs}.values())
