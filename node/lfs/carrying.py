"""Which LFS objects go with a repository that turns public or leaves its network, or with a merge."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import LfsIndex, Pack, joined_lfs
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_search import Pointers, PointerSearch
from millpond.node.lfs import lookup, selection
from millpond.node.lfs.selection import PUSH_WINDOW
from millpond.node.replicas.applier import Version
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import NewIndex, Row


class Carried(NamedTuple):
    """The fields of `Contents` that are about LFS."""

    lfs: tuple[LfsIndex, ...] | None = None
    required_until: int = 0


class Carrier:
    """For one rewrite, in its two passes. It searches nothing while there are no objects to choose among."""

    def __init__(self, context: SetContext) -> None:
        self._context = context
        self._searched: Version | None = None
        self._pointers = Pointers()

    async def search(self, version: Version) -> None:
        """A later call looks only at what has come since."""
        if not self._candidates(version):
            return
        before = self._searched
        tips, known = await blocking(lambda: (_tips(version), _tips(before) if before else set[bytes]()))
        packs = set(self._root_packs(version)).difference(self._root_packs(before) if before else ())
        roots = await selection.ids_in(self._context, packs, version.record.object_format) if packs else Ids()
        await blocking(roots.add, tips - known)
        if roots:
            async with self._context.views.shared(version) as view:
                self._pointers |= await PointerSearch(self._context.git, view).reachable(roots, known)
        self._searched = version

    async def finish(self, proposal: Proposal, version: Version) -> Carried:
        if not (candidates := self._candidates(version)):
            return Carried()
        await self.search(version)
        rows = await selection.rows_where(self._context, version.record, candidates, lambda _: True)
        _, unnamed = await selection.split_by(self._pointers, rows, version.record.object_format)
        return await self._without(proposal, version, unnamed)

    def _candidates(self, version: Version) -> tuple[LfsIndex, ...]:
        """The indexes of the objects that go along only if a pointer names them."""
        return ()

    def _root_packs(self, version: Version) -> Iterable[Pack]:
        """The pointers that their objects reach count, besides those that the refs reach."""
        return ()

    async def _without(self, proposal: Proposal, version: Version, unnamed: list[Row]) -> Carried:
        return Carried()


class TurningPublic(Carrier):
    """Keeps just what the refs reach, like the packs."""

    def _candidates(self, version: Version) -> tuple[LfsIndex, ...]:
        return version.record.lfs

    async def _without(self, proposal: Proposal, version: Version, unnamed: list[Row]) -> Carried:
        context, record = self._context, version.record
        # An upload that was never pushed may be a secret too. If its push does come, it must send it again.
        since = time.time() - PUSH_WINDOW
        if awaited := await blocking(lambda: [row for row in unnamed if row.date > since]):
            ids = await selection.ids_in(context, record.packs, record.object_format)
            async with context.views.shared(version) as view:
                stored = await PointerSearch(context.git, view).among(ids)
            pushed, awaited = await selection.split_by(stored, awaited, record.object_format)
            awaited += (row for row in pushed if row.is_renewed)
        lfs = await selection.without(context, proposal, record, record.lfs, unnamed)
        return Carried(lfs, max((row.date + PUSH_WINDOW for row in awaited), default=0))


class Leaving(Carrier):
    """Keeps the member's own objects, and those of the pool that its refs or its own packs name."""

    def _candidates(self, version: Version) -> tuple[LfsIndex, ...]:
        return version.pool.lfs if version.pool else ()

    def _root_packs(self, version: Version) -> Iterable[Pack]:
        return version.record.non_promisor_packs

    async def _without(self, proposal: Proposal, version: Version, unnamed: list[Row]) -> Carried:
        context, record = self._context, version.record
        rows = await selection.rows_where(context, record, record.lfs, lambda _: True)
        own = await blocking(lambda: {row.oid for row in rows})
        # Its own uploads may have gone to the pool ahead of their push.
        is_read_write = record.network is not None and record.network.role == "read-write"
        since = time.time() - PUSH_WINDOW if is_read_write else math.inf
        dropped = (row for row in unnamed if row.oid not in own and row.date < since)
        indexes = joined_lfs(record.lfs, self._candidates(version))
        return Carried(await selection.without(context, proposal, record, indexes, dropped))


async def for_public_fork(context: SetContext, proposal: Proposal, parent: Version) -> tuple[LfsIndex, ...]:
    """Of a private parent: just what its branches and tags reach."""
    if not parent.record.lfs:
        return ()
    tips = await blocking(lambda: {ref.oid for _, ref in parent.refs.under_each(BRANCHES, TAGS)})
    async with context.views.shared(parent) as view:
        pointers = await PointerSearch(context.git, view).reachable(tips)
    # Uploads may have had the indexes merged since.
    record = (await context.route_check.existing(parent.record.id)).record
    rows = await selection.rows_where(context, record, record.lfs, lambda _: True)
    _, unnamed = await selection.split_by(pointers, rows, record.object_format)
    return await selection.without(context, proposal, record, record.lfs, unnamed)


async def for_merge(
    context: SetContext, target: Version, source: Version, pointers: Pointers
) -> NewIndex | None:
    """The objects that the merged pointers name, and that the source lists. A pointer grants nothing."""
    own = Version(source.record, source.refs, None)
    if pointers.unread:
        listed = await selection.rows_where(context, source.record, source.record.lfs, lambda _: True)
        rows, _ = await selection.split_by(pointers, listed, source.record.object_format)
    else:
        rows = list((await lookup.find(context, own, {each.oid for each in pointers.all})).values())
    if not rows:
        return None
    # Those that the target has are renewed, or they could be dropped before the merge is applied.
    known = {
        row.oid for row in (await lookup.find(context, target, [row.oid.hex() for row in rows])).values()
    }
    now = int(time.time())
    return await blocking(
        lfs_index.build, [Row(row.oid, row.size, now, row.oid in known) for row in rows], known
    )


def _tips(version: Version) -> set[bytes]:
    return {ref.oid for _, ref in version.refs.under()}
