"""Replaces all of a repository's packs while pushes go on: to turn public, to leave a network, or to prune.

A slow first pass works on one version. Then pushes wait for a moment, while a second pass packs whatever they
added or made reachable again. The entry names that last generation, so nothing can slip between.
"""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Protocol

from millpond.cluster.errors import Conflict
from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.entries import Contents
from millpond.cluster.state.records import File, Pack
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git import fault_check
from millpond.node.git.packs import NewPack
from millpond.node.git.partial_repack import PartialRepacker
from millpond.node.git.refs import Ref
from millpond.node.git.repack import Repacker
from millpond.node.lfs import carrying
from millpond.node.replicas.applier import Version


def _tips(refs: Iterable[tuple[bytes, Ref]]) -> set[bytes]:
    return {ref.oid for _, ref in refs}


def _has_private_pool(version: Version) -> bool:
    """If so, a repository that turns public copies what it needs from the pool, and leaves the network."""
    return version.pool is not None and version.pool.visibility == "private"


@dataclass(frozen=True)
class FirstPass:
    """The packs and the commit-graph made from the version at the start."""

    packs: Sequence[NewPack]
    commit_graph: dict[File, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class ConcurrentChanges:
    """What happened to the repository during the first pass."""

    tips_before: set[bytes]
    tips: set[bytes]
    packs: Sequence[Pack]
    """The non-promisor packs that were added."""
    has_private_pool: bool


class RewriteStrategy(Protocol):
    """Decides which objects the new packs keep."""

    carrier: ClassVar[type[carrying.Carrier]]
    """Decides that for the LFS objects."""

    async def first_pass(self, repacker: Repacker, version: Version) -> FirstPass: ...

    async def second_pass(
        self, repacker: Repacker, first: FirstPass, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        """None if the first pass is of no use any more."""


class Publish:
    """Keeps just what the refs reach."""

    carrier: ClassVar[type[carrying.Carrier]] = carrying.TurningPublic

    async def first_pass(self, repacker: Repacker, version: Version) -> FirstPass:
        return FirstPass(
            await repacker.pack_reachable(_tips(version.refs.under()), pooled=_has_private_pool(version))
        )

    async def second_pass(
        self, repacker: Repacker, first: FirstPass, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        # What was force-pushed away in the meantime may be the very secret.
        if not await repacker.reaches(since.tips, since.tips_before - since.tips):
            return None
        moved = since.tips - since.tips_before
        return await repacker.pack_reachable(moved, known=since.tips_before, pooled=since.has_private_pool)


@dataclass(frozen=True)
class Leave:
    """Keeps the member's own objects, and those of the pool that they or the refs need."""

    carrier: ClassVar[type[carrying.Carrier]] = carrying.Leaving

    node: str

    async def first_pass(self, repacker: Repacker, version: Version) -> FirstPass:
        tips = _tips(version.refs.under())
        packs = await repacker.pack_reachable(tips, packs=version.record.packs, pooled=True)
        await failpoint("leave-copied", self.node)
        await repacker.require_connected(tips, (), packs)
        return FirstPass(packs)

    async def second_pass(
        self, repacker: Repacker, first: FirstPass, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await _second_pass_without_pool(repacker, first, since)


class Hydrate:
    """Keeps the non-promisor objects, and the others that they or the refs need. No blob may be missing."""

    carrier: ClassVar[type[carrying.Carrier]] = carrying.Leaving

    async def first_pass(self, repacker: Repacker, version: Version) -> FirstPass:
        repacker, tips = repacker.as_ordinary(), _tips(version.refs.under())
        packs = await repacker.pack_reachable(tips, packs=version.record.non_promisor_packs, pooled=True)
        # Only now can the blobs that trees give a meaning, such as .gitmodules, be checked.
        faults = [fault for fault in await repacker.faults_in(packs) if fault.is_in_file]
        if faults and not version.record.accepts_promised_faults:
            raise Conflict(f"{version.record.path} stays partial: {fault_check.refusal(faults)}")
        await repacker.require_connected(tips, (), packs)
        return FirstPass(packs)

    async def second_pass(
        self, repacker: Repacker, first: FirstPass, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await _second_pass_without_pool(repacker.as_ordinary(), first, since)


async def _second_pass_without_pool(
    repacker: Repacker, first: FirstPass, since: ConcurrentChanges
) -> list[NewPack]:
    moved = since.tips - since.tips_before
    added = await repacker.pack_reachable(moved, packs=since.packs, known=since.tips_before, pooled=True)
    await repacker.require_connected(moved, since.tips_before, [*first.packs, *added])
    return added


@dataclass(frozen=True)
class FullRepack:
    """Separates unreachable objects, or drops them. Promisor packs stay as they are."""

    carrier: ClassVar[type[carrying.Carrier]] = carrying.Carrier

    keep_since: int | None
    """Unreachable objects found before this time go. With None, all of them do."""

    async def first_pass(self, repacker: Repacker, version: Version) -> FirstPass:
        alone = version.record.network is None
        packs = await repacker.repack(version.record.packs, bitmap=alone, keep_since=self.keep_since)
        return FirstPass(packs, await repacker.commit_graph() if alone else {})

    async def second_pass(
        self, repacker: Repacker, first: FirstPass, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await repacker.pack_non_promisor(
            since.tips - since.tips_before, since.packs, since.tips_before
        )


class Rewriter:
    """The packs that it returns have already been sent to a majority, through the proposal."""

    def __init__(self, context: SetContext) -> None:
        self._context = context
        self._node = context.node
        self._git = context.git
        self._applier = context.applier
        self._views = context.views
        self._proposer = context.proposer
        self._route_check = context.route_check

    @asynccontextmanager
    async def repacker(self, version: Version, *, urgent: bool = True) -> AsyncIterator[Repacker]:
        git, record = self._git if urgent else self._git.niced(), version.record
        async with self._views.writable(version) as path:
            if record.origin:
                yield PartialRepacker(git, path, record, version.pool)
            else:
                yield Repacker(git, path, record.object_format)

    async def for_public_fork(self, proposal: Proposal, parent: Version) -> tuple[Pack, ...]:
        async with self.repacker(parent) as repacker:
            tips = _tips(parent.refs.under_each(BRANCHES, TAGS))
            packs = await repacker.pack_reachable(tips, pooled=_has_private_pool(parent))
            return await proposal.send_packs_to_majority(packs)

    @asynccontextmanager
    async def rewrite(
        self,
        proposal: Proposal,
        repository_id: int,
        strategy: RewriteStrategy,
        *,
        block_pushes: bool = False,
        urgent: bool = True,
    ) -> AsyncIterator[Contents | None]:
        """Pushes wait inside the block, which should submit the contents. None means: try again."""
        write_lock = self._proposer.write_lock(repository_id)
        async with AsyncExitStack() as stack:
            if block_pushes:
                await stack.enter_async_context(write_lock)
            start = await self._route_check.on_leader(repository_id)
            repacker = await stack.enter_async_context(self.repacker(start, urgent=urgent))
            first = await strategy.first_pass(repacker, start)
            packs = await proposal.send_packs_to_majority(first.packs)
            await proposal.send_to_majority(first.commit_graph)
            carrier = strategy.carrier(self._context)
            await carrier.search(start)
            await failpoint("rewritten", self._node)

            if not block_pushes:
                await stack.enter_async_context(write_lock)
            end = await self._route_check.on_leader(repository_id)
            added = await self._second_pass(proposal, strategy, first, start, end)
            # A fork that was made meanwhile shares the old packs, and a full repack must leave it so.
            if added is None or (
                isinstance(strategy, FullRepack) and self._applier.state.repositories.has_layers(end.record)
            ):
                yield None
            else:
                graph = next(iter(first.commit_graph), None)
                cruft_separated = (
                    isinstance(strategy, FullRepack) and end.record.generation == start.record.generation
                )
                kept = end.record.promisor_packs if isinstance(strategy, FullRepack) else ()
                carried = await carrier.finish(proposal, end)
                yield Contents(end.record.generation, kept + packs + added, graph, cruft_separated, *carried)

    async def _second_pass(
        self,
        proposal: Proposal,
        strategy: RewriteStrategy,
        first: FirstPass,
        start: Version,
        end: Version,
    ) -> tuple[Pack, ...] | None:
        if end.record.generation == start.record.generation:
            return ()
        if end.record.pruned_at != start.record.pruned_at:
            return None
        seen = {pack.name for pack in start.record.packs}
        pushed = [pack for pack in end.record.non_promisor_packs if pack.name not in seen]
        since = ConcurrentChanges(
            _tips(start.refs.under()), _tips(end.refs.under()), pushed, _has_private_pool(end)
        )
        async with self.repacker(end) as repacker:
            packs = await strategy.second_pass(repacker, first, since)
            # A new promisor pack might depend on objects that the first pass has only in non-promisor ones.
            if packs is None or any(new.pack.promisor for new in packs):
                return None
            return await proposal.send_packs_to_majority(packs)
