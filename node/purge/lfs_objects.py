"""The part of a purge that is about LFS. An object and its pointers go together, whichever was named."""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, LfsIndex, Repository, joined_lfs
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_search import PointerSearch
from millpond.node.housekeeping.roots import RootReader, Roots
from millpond.node.lfs import selection
from millpond.node.storage.files import retry_if_replaced
from millpond.node.storage.lfs_index import Row


class LfsObjects:
    def __init__(self, context: SetContext, roots: RootReader) -> None:
        self._context = context
        self._roots = roots

    async def listed(self, roots: Roots, objects: Iterable[str]) -> dict[str, Row]:
        """Those that any of the records lists."""
        return await self._find(_indexes(roots.records.values()), objects)

    async def implied(self, roots: Roots, objects: Collection[str], stored: Collection[bytes]) -> set[str]:
        """`stored` has those of the objects that are in packs."""
        if not _indexes(records := roots.records.values()):
            return set()
        object_format = next(iter(records)).object_format
        async with self._roots.view(records) as view:
            search = PointerSearch(self._context.git, view)
            named = {each.oid for each in (await search.among(Ids(stored))).all}
            if not (rows := await self.listed(roots, {*objects, *named})):
                return set()
            pointers = await search.among(await selection.ids_in(self._context, roots.packs, object_format))
        blobs = {blob for blob, pointer in pointers.by_blob.items() if pointer.oid in rows}
        blobs.update(
            await Ids(selection.pointer_blob(row, object_format) for row in rows.values()).among(
                pointers.unread
            )
        )
        return {*rows, *map(bytes.decode, blobs)}

    async def replacements(
        self, proposal: Proposal, records: Collection[Repository], objects: Collection[str]
    ) -> tuple[tuple[File, LfsIndex | None], ...]:
        replacements = []
        owners = {index.file: (index, record) for record in records for index in record.lfs}
        for index, record in owners.values():
            if rows := (await self._find([index], objects)).values():
                new = next(
                    iter(await selection.without(self._context, proposal, record, [index], rows)), None
                )
                # As before, it counts none that other indexes count.
                new = new and replace(
                    new, objects=min(new.objects, index.objects), size=min(new.size, index.size)
                )
                replacements.append((index.file, new))
        return tuple(replacements)

    async def _find(self, indexes: Collection[LfsIndex], objects: Iterable[str]) -> dict[str, Row]:
        with retry_if_replaced():
            return await blocking(self._context.lfs_store.find, indexes, objects) if indexes else {}


def _indexes(records: Iterable[Repository]) -> tuple[LfsIndex, ...]:
    return joined_lfs(*(record.lfs for record in records))
