"""Replaces some packs with one that has all their objects. Pushes cannot invalidate such a merge."""

from itertools import islice

from msgspec.structs import replace

from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.records import PackKey, Repository
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.command import GitFailed
from millpond.node.git.refs import Ref, RefTable
from millpond.node.git.splitter import Repacked
from millpond.node.housekeeping.layers import Layers
from millpond.node.housekeeping.replacing import send_replacement
from millpond.node.housekeeping.roots import RootReader
from millpond.node.housekeeping.tasks import Task, size
from millpond.node.replicas.applier import Version
from millpond.node.writes.rewrite import Rewriter

_MEMBERS_ASKED_FOR_TIPS = 8
_REMEMBERED = 1000


class Merger:
    """The caller holds the record's repack lock."""

    def __init__(self, context: SetContext, rewriter: Rewriter, roots: RootReader) -> None:
        self._node = context.node
        self._applier = context.applier
        self._route_check = context.route_check
        self._rewriter = rewriter
        self._roots = roots
        self._too_large: dict[frozenset[PackKey], int] = {}
        """The sizes of the last merges that were not kept."""

    async def merge(
        self, proposal: Proposal, task: Task, version: Version, layers: Layers | None = None
    ) -> Decision | None:
        """The new pack omits what all who get it have in other packs. None if it is too large to keep."""
        attempt = frozenset(pack.key for pack in task.packs)
        if task.max_size is not None and self._too_large.get(attempt, 0) > task.max_size:
            return None
        record, pool = version.record, version.pool
        # A copy in a pack of unreachable objects does not count: it has an expiry date.
        others = [pack for pack in record.packs if not pack.is_unreachable]
        if layers:
            users = layers.users_of_all(task.packs)
            others = layers.common_to(users)
            repositories = self._applier.state.repositories
            relatives = filter(None, map(repositories.records.get, users))
            networks = {each.network and each.network.pool_id for each in relatives}
            pool = pool if len(networks) == 1 or task.action == "drop_duplicates" else None
        kept = [pack for pack in others if pack not in task.packs]
        async with self._rewriter.repacker(version, urgent=False) as repacker:
            merged = await repacker.merge(task.packs, [*kept, *(pool.packs if pool else ())])
            if task.max_size is not None and (found := size([new.pack for new in merged])) > task.max_size:
                self._too_large = dict([*self._too_large.items(), (attempt, found)][-_REMEMBERED:])
                return None
            replacement = await send_replacement(proposal, task.packs, Repacked(merged))
        await failpoint("merged", self._node)
        if self._applier.state.repositories.records.get(record.id, record).family is None:
            replaced = tuple(pack.name for pack in task.packs)
            return await proposal.submit(e.Repack(record.id, record.pruned_at, replaced, replacement.new))
        keys = tuple(pack.key for pack in kept)
        return await proposal.submit(
            e.RepackLayers(record.id, record.pruned_at, replacement, keys, pool is not None)
        )

    async def make_base(self, proposal: Proposal, task: Task, version: Version) -> Decision:
        """One pack with a bitmap, for all the relatives that have the task's packs."""
        record = version.record
        async with self._roots.splitter([record]) as splitter:
            base = await splitter.as_base([splitter.unchanged(pack.as_added()) for pack in task.packs])
            replacement = await send_replacement(proposal, task.packs, base)
        await failpoint("merged", self._node)
        return await proposal.submit(e.RepackLayers(record.id, record.pruned_at, replacement))

    async def consolidate(self, proposal: Proposal, pool: Repository, member_id: int) -> Decision:
        """A pool in one pack with a bitmap. Its unreachable packs stay apart, and keep their dates."""
        tips = await self._member_tips(pool.id, member_id)
        others = tuple(pack for pack in pool.packs if not pack.is_unreachable)
        try:
            return await self._consolidate(proposal, replace(pool, packs=others), tips)
        except GitFailed as failure:
            if failure.killed or others == pool.packs:
                raise
        # The other packs have come to refer to an unreachable one.
        return await self._consolidate(proposal, pool, tips)

    async def _consolidate(self, proposal: Proposal, pool: Repository, tips: dict[bytes, Ref]) -> Decision:
        pool = replace(pool, commit_graph=None)
        async with self._rewriter.repacker(Version(pool, RefTable(), None), urgent=False) as repacker:
            pooled = await repacker.existing({ref.oid for ref in tips.values()})
        refs = RefTable().changed({name: ref for name, ref in tips.items() if ref.oid in pooled})
        async with self._rewriter.repacker(Version(pool, refs, None), urgent=False) as repacker:
            added = await proposal.send_packs_to_majority(await repacker.consolidate(pool.packs))
            graph = await repacker.commit_graph()
            await proposal.send_to_majority(graph)
        await failpoint("merged", self._node)
        replaced = tuple(pack.name for pack in pool.packs)
        return await proposal.submit(
            e.Repack(pool.id, pool.pruned_at, replaced, added, next(iter(graph), None))
        )

    async def _member_tips(self, pool_id: int, member_id: int) -> dict[bytes, Ref]:
        """The branches and tags that clones are likely to ask for, under names that cannot clash."""
        repositories = self._applier.state.repositories
        contributors = (
            n
            for n in repositories.pool_members.get(pool_id, ())
            if repositories.records[n].contributes_to_pool
        )
        tips: dict[bytes, Ref] = {}
        for n in {member_id, *islice(contributors, _MEMBERS_ASKED_FOR_TIPS)}:
            version = await self._route_check.on_leader(n)
            refs = version.refs
            if version.record.packs:
                async with self._rewriter.repacker(version, urgent=False) as repacker:
                    edge = await repacker.parents_of(version.record.packs)
                tips |= {b"%bedge/%b" % (BRANCHES, oid): Ref(oid) for oid in edge}
            for kind in (BRANCHES, TAGS):
                tips |= {b"%b%d/%b" % (kind, n, name[len(kind) :]): ref for name, ref in refs.under(kind)}
        return tips
