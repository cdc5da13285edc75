"""Finds and drops the unreachable objects of a pool, or of a repository that has layers.

A pack that has both kinds of object is first split in two, for every record that has it. So the part that is
still needed stays shared, and only the other is dated or dropped.
"""

import time
from collections.abc import Callable, Iterable, Sequence

from msgspec.structs import replace

from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import entries as e
from millpond.cluster.state.pack_rules import with_replacement
from millpond.cluster.state.records import Pack, Repository
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.git.ids import Ids
from millpond.node.git.splitter import Splitter
from millpond.node.housekeeping import unreachable
from millpond.node.housekeeping.replacing import graph_without, send_replacement
from millpond.node.housekeeping.roots import RootReader, Roots, distinct_packs
from millpond.node.housekeeping.tasks import Outcome

_SECOND_PASSES = 10


class Pruner:
    """The caller holds the record's repack lock. Promisor packs stay as they are."""

    def __init__(self, context: SetContext, roots: RootReader) -> None:
        self._node = context.node
        self._store = context.store
        self._applier = context.applier
        self._proposer = context.proposer
        self._roots = roots

    async def prune(self, proposal: Proposal, subject_id: int, keep_since: int | None) -> Outcome:
        """Unreachable objects that were found before `keep_since` go. With None, all of them do."""

        def concerned() -> list[int]:
            return [subject_id, *self._applier.state.repositories.pool_members.get(subject_id, ())]

        start = await self._roots.read(concerned())
        if (subject := start.records.get(subject_id)) is None:
            return "lost_race"
        # A pool must keep what its members' own packs refer to, reachable or not (invariant 4).
        own = distinct_packs(each for each in start.records.values() if subject.is_pool and not each.is_pool)
        others = [*subject.promisor_packs]
        if subject.network:
            others += start.records[subject.network.pool_id].packs

        async with self._roots.splitter(start.records.values()) as splitter:
            live = await splitter.reachable(start.tips, own)
            found = await unreachable.sort_packs(splitter, subject.non_promisor_packs, others, live)
            if (split := await self._split(splitter, subject, found)) is None:
                return "lost_race"
            if split is not subject:
                subject = split
                found = await unreachable.sort_packs(splitter, subject.non_promisor_packs, others, live)
            selection = await unreachable.select(splitter, found, start.tips, int(time.time()), keep_since)
            if (
                subject.is_pool
                and not selection.new
                and set(selection.staying) == set(subject.non_promisor_packs)
            ):
                return "needless"
            packs = (*selection.staying, *await proposal.send_packs_to_majority(selection.new))
        contents = e.Contents(0, packs, await graph_without(self._store, subject, selection.dropped))
        await failpoint("pool-pruned" if subject.is_pool else "rewritten", self._node)

        start = Roots({**start.records, subject.id: subject}, start.tips)
        for _ in range(_SECOND_PASSES):
            if outcome := await self._second_pass(
                proposal, start, subject, concerned, own, contents, selection.dropped
            ):
                return outcome
        return "lost_race"

    async def _split(
        self, splitter: Splitter, subject: Repository, found: unreachable.SortedPacks
    ) -> Repository | None:
        """The record with its split packs in place of the whole ones. It has no later change."""
        for pack in found.mixed:
            if not (dead := await unreachable.worth_splitting_off(splitter, found, pack)):
                continue
            rest, taken = await splitter.split(pack, dead)
            async with self._proposer.proposal(None) as proposal:
                replacement = await send_replacement(proposal, [pack], rest, taken)
                if not was_accepted(
                    await proposal.submit(e.RepackLayers(subject.id, subject.pruned_at, replacement))
                ):
                    return None
            # This waits until the new files are in this node's store.
            await self._roots.read([subject.id])
            await splitter.include(rest.packs)
            subject = with_replacement(subject, replacement)
        return subject

    async def _second_pass(
        self,
        proposal: Proposal,
        start: Roots,
        subject: Repository,
        concerned: Callable[[], Iterable[int]],
        own: Sequence[Pack],
        first: e.Contents,
        dropped: Ids,
    ) -> Outcome | None:
        """None if a change that takes no write lock, such as a fork, has come between."""
        async with self._roots.paused(start, concerned, own) as since:
            end, judged = (
                since.roots.records.get(subject.id),
                {pack.key for pack in subject.non_promisor_packs},
            )
            if end is None or end.pruned_at != subject.pruned_at or judged - {pack.key for pack in end.packs}:
                return "lost_race"
            packs = [pack for pack in end.packs if pack.key not in judged]
            is_unchanged = end.checksum == subject.checksum and all(pack.promisor for pack in packs)
            if since.splitter:
                revived = await since.splitter.pack(await dropped.among(since.reached))
                packs += await proposal.send_packs_to_majority(revived)
            command: e.PrunePool | e.Rewrite
            if subject.is_pool:
                members = {n: each.generation for n, each in since.roots.records.items() if not each.is_pool}
                command = e.PrunePool(
                    end.id, e.Contents(end.generation, (*packs, *first.packs), first.commit_graph), members
                )
                await failpoint("pool-prune-checked", self._node)
            else:
                # The policy takes the date of a repository's oldest pack for that of its last search.
                now = int(time.time())
                packs += (
                    pack if pack.is_unreachable else replace(pack, created_at=now) for pack in first.packs
                )
                command = e.Rewrite(
                    end.id, e.Contents(end.generation, tuple(packs), first.commit_graph, is_unchanged)
                )
            return "done" if was_accepted(await proposal.submit(command)) else None
