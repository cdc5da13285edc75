"""On the leader: says which refs reach some objects, removes those, and lists and lifts their blocks."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import AsyncExitStack

import structlog

from millpond.cluster.errors import Conflict, ReplicaBehind
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc import purges
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import Pack, Repository, union
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.git import blocked, promisor
from millpond.node.git.ids import Ids
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.refs import RefTable
from millpond.node.git.splitter import Repacked, Splitter
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.housekeeping.replacing import graph_without, send_replacement
from millpond.node.housekeeping.roots import RootReader, Roots
from millpond.node.purge import reach
from millpond.node.purge.lfs_objects import LfsObjects
from millpond.node.purge.reach import Doomed
from millpond.node.storage.files import retry_if_replaced

log = structlog.get_logger()

_MAX_TRIES = 4
_SECOND_PASSES = 10
_REFS_NAMED = 1000


class Purger:
    """One entry removes the objects and blocks them, in all the related records of this set or in none."""

    def __init__(self, context: SetContext, optimizer: Optimizer) -> None:
        self._node = context.node
        self._store = context.store
        self._group = context.group
        self._applier = context.applier
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._optimizer = optimizer
        self._roots = RootReader(context)
        self._lfs = LfsObjects(context, self._roots)

    async def relatives(self, request: purges.RelativesRequest) -> purges.Relatives:
        await self._group.read_barrier()
        records = self._related(request)
        return purges.Relatives(tuple(purges.Relative(each.id, each.path, each.family) for each in records))

    async def survey(self, request: purges.ObjectsRequest) -> purges.Survey:
        async with self._proposer.proposal(None):
            await self._group.read_barrier()
            roots = await self._read(request, with_refs=True)
        stored = await self._stored(roots, request.objects)
        listed = await self._lfs.listed(roots, request.objects)
        holders = await self._holders(roots, stored) if stored else []
        implied = await self._lfs.implied(roots, request.objects, stored) if request.wants_implied else set()
        blocks = [set(record.blocked).intersection(request.objects) for record in roots.records.values()]
        return purges.Survey(
            holders=tuple(holders),
            known=frozenset(oid.decode() for oid in stored).union(listed, *blocks),
            is_purged=not (stored or listed) and all(each == set(request.objects) for each in blocks),
            implied=frozenset(implied),
            object_format=next((each.object_format for each in roots.records.values()), None),
        )

    async def purge(self, request: purges.ObjectsRequest) -> Nothing:
        for _ in range(_MAX_TRIES):
            async with AsyncExitStack() as stack:
                # In the order of their addresses, so that two purges cannot wait for each other.
                for lock in sorted(
                    {self._optimizer.repack_lock(each.id) for each in self._related(request)}, key=id
                ):
                    await stack.enter_async_context(lock)
                async with self._proposer.proposal(None) as proposal:
                    if await self._attempt(proposal, request):
                        return Nothing()
        raise Conflict("pushes kept referring to the objects while they were being removed; try again")

    async def blocks(self) -> purges.Blocks:
        await self._group.read_barrier()
        state, paths = self._applier.state, defaultdict(list)
        for record in state.repositories.records.values():
            for oid in record.blocked if record.path and not state.moves.has_left(record.id) else ():
                paths[oid].append(record.path or "")
        return purges.Blocks({oid: tuple(each) for oid, each in paths.items()})

    async def unblock(self, request: purges.UnblockRequest) -> Nothing:
        async with self._proposer.proposal(None) as proposal:
            await self._group.read_barrier()
            state = self._applier.state
            ids = (n for n, record in state.repositories.records.items() if request.object in record.blocked)
            first = next((n for n in ids if not state.moves.has_left(n)), None)
            if first is not None and not was_accepted(
                await proposal.submit(e.Unblock(first, request.object))
            ):
                raise ReplicaBehind("a repository that blocks the object is being moved")
        return Nothing()

    def _related(self, request: purges.RelativesRequest) -> list[Repository]:
        state = self._applier.state
        related = state.repositories.related_to(request.repository_ids, request.families)
        return [record for record in related if not state.moves.has_left(record.id)]

    async def _read(self, request: purges.ObjectsRequest, *, with_refs: bool = False) -> Roots:
        roots = await self._roots.read([record.id for record in self._related(request)], with_refs=with_refs)
        for record in roots.records.values():
            # One of 64 digits may be an LFS object's, which only the router can tell for all sets.
            purges.require_format((oid for oid in request.objects if len(oid) != 64), record.object_format)
        return roots

    async def _stored(self, roots: Roots, objects: Iterable[str]) -> set[bytes]:
        """Those of the objects that some pack has, or promises."""
        oids, packs = _git_ids(roots, objects), roots.packs

        def find() -> set[bytes]:
            paths = {file: self._store.path(file) for pack in packs for file in pack.files.values()}
            return {oid for pack in packs for oid in blocked.found_in(pack, paths, oids)}

        with retry_if_replaced():
            return await blocking(find)

    async def _holders(self, roots: Roots, named: set[bytes]) -> list[purges.Holder]:
        async with self._roots.splitter(roots.records.values()) as splitter:
            if not await Ids(named).among(await splitter.reachable(roots.tips)):
                return []
            tips = await reach.tips_that_reach(splitter, roots.tips, named)
        holders = []
        for record in (each for each in roots.records.values() if not each.is_pool):
            if names := await blocking(_names_of, roots.refs[record.id], tips):
                holders.append(
                    purges.Holder(
                        record.id, record.label, tuple(map(printable, names[:_REFS_NAMED])), len(names)
                    )
                )
        return holders

    async def _attempt(self, proposal: Proposal, request: purges.ObjectsRequest) -> bool:
        """False if the work must be done again."""
        start = await self._read(request)
        if not start.records:
            return True
        named = _git_ids(start, request.objects)
        doomed, replacements = Ids(named), list[e.Replacement]()
        if await self._stored(start, request.objects):
            async with self._roots.splitter(start.records.values()) as splitter:
                live, stored = await splitter.reachable(start.tips), await splitter.stored_in(start.packs)
                with retry_if_replaced():
                    await blocking(stored.add, self._promised_by(start.packs))
                if await doomed.among(live):
                    raise purges.Reached("a ref has come to reach one of the objects")
                found = await reach.doomed_with(splitter, named, await stored.without(live))
                doomed = await blocking(Ids, found.objects)
                for pack in start.packs:
                    if repacked := await self._without(splitter, pack, doomed, found):
                        replacements.append(await send_replacement(proposal, [pack], repacked))
        with_graphs = {each.commit_graph: each for each in start.records.values() if each.commit_graph}
        stale = [
            graph for graph, each in with_graphs.items() if not await graph_without(self._store, each, doomed)
        ]
        await failpoint("purge-repacked", self._node)

        for _ in range(_SECOND_PASSES):
            async with self._roots.paused(
                start, lambda: [each.id for each in self._related(request)], start.packs
            ) as since:
                has_new_graph = any(
                    each.commit_graph not in (None, *with_graphs) for each in since.roots.records.values()
                )
                revived = await doomed.among(since.reached)
                if has_new_graph or revived:
                    return False
                if not since.roots.records:
                    return True
                generations = {n: each.generation for n, each in since.roots.records.items()}
                lfs = await self._lfs.replacements(proposal, since.roots.records.values(), request.objects)
                command = e.Purge(
                    min(generations),
                    union(request.objects),
                    generations,
                    tuple(replacements),
                    tuple(stale),
                    lfs,
                )
                if was_accepted(await proposal.submit(command)):
                    await failpoint("purge-committed", self._node)
                    log.info(
                        "purged",
                        objects=len(request.objects),
                        records=len(generations),
                        packs=len(replacements),
                    )
                    return True
            self._route_check.require_in_place(*generations)
        return False

    async def _without(self, splitter: Splitter, pack: Pack, doomed: Ids, found: Doomed) -> Repacked | None:
        """What takes the pack's place. None if it can stay."""
        inside = await (await splitter.stored_in([pack])).among(doomed)
        if pack.promisor is None:
            return (await splitter.split(pack, inside))[0] if inside else None
        with retry_if_replaced():
            promised = await blocking(Ids, self._promised_by([pack]))
        if not inside and not await doomed.among(promised):
            return None
        promised = await promised.without(doomed)
        rest = (await splitter.split(pack.as_added(), inside))[0].packs
        packs = [await blocking(promisor.as_promisor_pack, new, promised) for new in rest]
        # Blobs stay promised, even if the last tree that named them in a promisor pack is removed.
        orphans = await promised.among(await blocking(Ids, found.links)) if rest else promised
        return Repacked([*packs, *await splitter.pack_promising(orphans)] if orphans else packs)

    def _promised_by(self, packs: Iterable[Pack]) -> PromisedBlobs:
        return PromisedBlobs(self._store.path(pack.promisor) for pack in packs if pack.promisor)


def _git_ids(roots: Roots, objects: Iterable[str]) -> set[bytes]:
    digits = {purges.DIGITS[record.object_format] for record in roots.records.values()}
    return {oid.encode() for oid in objects if len(oid) in digits}


def _names_of(refs: RefTable, tips: set[bytes]) -> list[bytes]:
    return [name for name, ref in refs.under() if ref.oid in tips]
