"""Replaces all of a repository's packs while pushes go on: to turn public, to leave a network, or to prune.

The slow part works on one version. Then pushes are held for a moment, and a small second pack takes whatever
they brought or brought back to life. The entry names that last generation, so nothing can slip between.
"""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.entries import Contents
from millpond.cluster.state.records import File, Pack
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.packs import NewPack
from millpond.node.git.partial_repack import PartialRepacker
from millpond.node.git.refs import Ref
from millpond.node.git.repack import Repacker
from millpond.node.replicas.applier import Version


def _tips(refs: Iterable[tuple[bytes, Ref]]) -> set[bytes]:
    return {ref.oid for _, ref in refs}


def _has_private_pool(version: Version) -> bool:
    """Then whatever turns public takes what it needs of the pool, and leaves."""
    return version.pool is not None and version.pool.visibility == "private"


@dataclass(frozen=True)
class RewriteResult:
    packs: Sequence[NewPack]
    commit_graph: dict[File, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class ConcurrentChanges:
    """What happened while a draft was made."""

    tips_before: set[bytes]
    tips: set[bytes]
    packs: Sequence[Pack]
    """The homegrown ones."""
    has_private_pool: bool


class RewriteStrategy(Protocol):
    async def draft(self, shop: Repacker, version: Version) -> RewriteResult: ...

    async def top_up(
        self, shop: Repacker, draft: RewriteResult, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        """None if the draft is of no use any more."""


class Publish:
    """Just what the refs reach."""

    async def draft(self, shop: Repacker, version: Version) -> RewriteResult:
        return RewriteResult(
            await shop.pack_reachable(_tips(version.refs.under()), pooled=_has_private_pool(version))
        )

    async def top_up(
        self, shop: Repacker, draft: RewriteResult, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        # What was force-pushed away in the meantime may be the very secret.
        if not await shop.reaches(since.tips, since.tips_before - since.tips):
            return None
        moved = since.tips - since.tips_before
        return await shop.pack_reachable(moved, known=since.tips_before, pooled=since.has_private_pool)


@dataclass(frozen=True)
class Leave:
    """The member's own objects, and those of the pool that they or the refs need."""

    node: str

    async def draft(self, shop: Repacker, version: Version) -> RewriteResult:
        tips = _tips(version.refs.under())
        packs = await shop.pack_reachable(tips, packs=version.record.packs, pooled=True)
        await failpoint("leave-copied", self.node)
        await shop.require_connected(tips, (), packs)
        return RewriteResult(packs)

    async def top_up(
        self, shop: Repacker, draft: RewriteResult, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await _top_up_alone(shop, draft, since)


class Hydrate:
    """The homegrown objects, and the imported ones that they or the refs need. No blob may be missing."""

    async def draft(self, shop: Repacker, version: Version) -> RewriteResult:
        shop, tips = shop.as_ordinary(), _tips(version.refs.under())
        packs = await shop.pack_reachable(tips, packs=version.record.non_promisor_packs, pooled=True)
        # Only now can the blobs that trees give a meaning, such as .gitmodules, be checked.
        await shop.require_sound(packs)
        await shop.require_connected(tips, (), packs)
        return RewriteResult(packs)

    async def top_up(
        self, shop: Repacker, draft: RewriteResult, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await _top_up_alone(shop.as_ordinary(), draft, since)


async def _top_up_alone(shop: Repacker, draft: RewriteResult, since: ConcurrentChanges) -> list[NewPack]:
    moved = since.tips - since.tips_before
    added = await shop.pack_reachable(moved, packs=since.packs, known=since.tips_before, pooled=True)
    await shop.require_connected(moved, since.tips_before, [*draft.packs, *added])
    return added


@dataclass(frozen=True)
class FullRepack:
    """Imported packs stay as they are."""

    keep_since: int | None
    """Unreachable objects found before this time go. With None, all of them do."""

    async def draft(self, shop: Repacker, version: Version) -> RewriteResult:
        alone = version.record.network is None
        packs = await shop.repack(version.record.packs, bitmap=alone, keep_since=self.keep_since)
        return RewriteResult(packs, await shop.commit_graph() if alone else {})

    async def top_up(
        self, shop: Repacker, draft: RewriteResult, since: ConcurrentChanges
    ) -> Sequence[NewPack] | None:
        return await shop.pack_non_promisor(since.tips - since.tips_before, since.packs, since.tips_before)


class Rewriter:
    """The packs that it gives are already attached to the proposal."""

    def __init__(self, context: SetContext) -> None:
        self._node = context.node
        self._git = context.git
        self._views = context.views
        self._proposer = context.proposer
        self._route_check = context.route_check

    @asynccontextmanager
    async def repacker(self, version: Version, *, urgent: bool = True) -> AsyncIterator[Repacker]:
        git, record = self._git if urgent else self._git.niced(), version.record
        async with self._views.private(version) as path:
            if record.origin:
                yield PartialRepacker(git, path, record, version.pool)
            else:
                yield Repacker(git, path, record.object_format)

    async def for_public_fork(self, proposal: Proposal, parent: Version) -> tuple[Pack, ...]:
        async with self.repacker(parent) as shop:
            tips = _tips(parent.refs.under_each(BRANCHES, TAGS))
            packs = await shop.pack_reachable(tips, pooled=_has_private_pool(parent))
            return await proposal.send_packs_to_majority(packs)

    @asynccontextmanager
    async def rewrite(
        self,
        proposal: Proposal,
        repository_id: int,
        strategy: RewriteStrategy,
        *,
        hold_pushes: bool = False,
        urgent: bool = True,
    ) -> AsyncIterator[Contents | None]:
        """Pushes wait inside the block, which should submit the contents. None means: try again."""
        turn = self._proposer.write_lock(repository_id)
        async with AsyncExitStack() as stack:
            if hold_pushes:
                await stack.enter_async_context(turn)
            start = await self._route_check.on_leader(repository_id)
            shop = await stack.enter_async_context(self.repacker(start, urgent=urgent))
            draft = await strategy.draft(shop, start)
            packs = await proposal.send_packs_to_majority(draft.packs)
            await proposal.send_to_majority(draft.commit_graph)
            await failpoint("rewritten", self._node)

            if not hold_pushes:
                await stack.enter_async_context(turn)
            end = await self._route_check.on_leader(repository_id)
            added = await self._top_up(proposal, strategy, draft, start, end)
            if added is None:
                yield None
            else:
                graph = next(iter(draft.commit_graph), None)
                cruft_separated = (
                    isinstance(strategy, FullRepack) and end.record.generation == start.record.generation
                )
                kept = end.record.promisor_packs if isinstance(strategy, FullRepack) else ()
                yield Contents(end.record.generation, kept + packs + added, graph, cruft_separated)

    async def _top_up(
        self,
        proposal: Proposal,
        strategy: RewriteStrategy,
        draft: RewriteResult,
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
        async with self.repacker(end) as shop:
            packs = await strategy.top_up(shop, draft, since)
            # What it imported might lean on objects that the draft has only as homegrown ones.
            if packs is None or any(new.pack.promisor for new in packs):
                return None
            return await proposal.send_packs_to_majority(packs)
