"""Makes relatives share again what each has come to store in a large pack of its own.

That happens if they were repacked while apart: on different storages, or during a drain or a restore.
"""

from collections.abc import Iterator
from contextlib import suppress

from millpond.cluster.rpc.messages import LARGE_FILE
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import Pack, PackKey, Repository
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.git import id_tables
from millpond.node.git.packs import NewPack
from millpond.node.git.splitter import Repacked, Splitter
from millpond.node.housekeeping.layers import COPIED_SHARE, large_packs
from millpond.node.housekeeping.replacing import send_replacement
from millpond.node.housekeeping.roots import RootReader
from millpond.node.storage.files import retry_if_replaced

_SHARE_IN_COMMON = 2 * COPIED_SHARE
"""Well above what other repacks may copy, so that this undoes none of them."""
_SAMPLE = 64
_PACKS_COMPARED = 8

_Owned = tuple[Repository, Pack]


class Resharer:
    """The caller holds the family's repack lock. A relative gets only objects that it has already."""

    def __init__(self, context: SetContext, roots: RootReader) -> None:
        self._store = context.store
        self._applier = context.applier
        self._space_check = context.space_check
        self._roots = roots

    async def share(self, proposal: Proposal, record: Repository) -> bool:
        """Take one step, if there is any to take."""
        for one, other in list(self._candidates(record)):
            if await blocking(self._seem_alike, one, other):
                records = (await self._roots.read([one[0].id, other[0].id])).records
                if all(each.id in records and pack in records[each.id].packs for each, pack in (one, other)):
                    async with self._roots.splitter(records.values()) as splitter:
                        with retry_if_replaced():
                            command = await self._step(proposal, splitter, one, other)
                        if command:
                            return was_accepted(await proposal.submit(command))
        return False

    def _candidates(self, record: Repository) -> Iterator[tuple[_Owned, _Owned]]:
        repositories = self._applier.state.repositories
        if not (ours := _worth_sharing(record)):
            return
        theirs: dict[PackKey, _Owned] = {}
        for relative in map(
            repositories.records.__getitem__, repositories.families.get(record.family or "", ())
        ):
            if not self._applier.state.moves.departure_of(relative.id):
                theirs |= {pack.key: (relative, pack) for pack in _worth_sharing(relative)}
        for pack in ours:
            users = repositories.users_of(record, pack.key)
            apart = [
                each for key, each in theirs.items() if users.isdisjoint(repositories.users_of(record, key))
            ]
            apart.sort(key=lambda each: abs(each[1].data.size - pack.data.size))
            yield from (((record, pack), each) for each in apart[:_PACKS_COMPARED])

    def _seem_alike(self, one: _Owned, other: _Owned) -> bool:
        fewer, more = sorted((one[1], other[1]), key=lambda pack: pack.objects)
        with suppress(FileNotFoundError):
            sample = id_tables.sample(self._store.path(fewer.index), one[0].object_format, _SAMPLE)
            return 4 * len(id_tables.find_in_index(self._store.path(more.index), sample)) >= len(sample)
        return False

    async def _step(
        self, proposal: Proposal, splitter: Splitter, one: _Owned, other: _Owned
    ) -> e.RepackLayers | None:
        """Give one the other's pack if it has all those objects. Otherwise split off the common ones."""
        # Of two with the same objects, the one with a bitmap stays.
        (giver, small), (taker, big) = sorted(
            (one, other), key=lambda each: (each[1].objects, not each[1].bitmap)
        )
        in_small, in_big = await splitter.stored_in([small]), await splitter.stored_in([big])
        common = await in_small.among(in_big)
        if await splitter.size_in(small, common) < _SHARE_IN_COMMON * max(small.data.size, big.data.size):
            return None
        await self._space_check.require_spare_room()
        if extra := await in_small.without(in_big):
            replacement = await send_replacement(proposal, [small], *await splitter.split(small, extra))
            return e.RepackLayers(giver.id, giver.pruned_at, replacement)
        given = NewPack(small, {file: self._store.path(file) for file in small.files.values()})
        graph = giver.commit_graph if small.kind == "base" else None
        shared = Repacked([given])
        if graph:
            path = self._store.path(graph)
            # It may list only commits that the taker has.
            if not await blocking(
                lambda: bool(id_tables.commits_in_graph(path, giver.object_format) - in_small)
            ):
                shared = Repacked([given], {graph: path})
        replacement = await send_replacement(proposal, [big], shared, await splitter.merge([big], [small]))
        return e.RepackLayers(taker.id, taker.pruned_at, replacement)


def _worth_sharing(record: Repository) -> list[Pack]:
    packs = large_packs([pack for pack in record.non_promisor_packs if not pack.is_unreachable])
    return [pack for pack in packs if pack.data.size >= LARGE_FILE]
