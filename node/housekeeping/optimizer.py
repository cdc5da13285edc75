"""Carries out what the policy asks for, on the leader. The log takes the results to the others."""

import asyncio
import time
from collections.abc import Container
from dataclasses import replace
from itertools import islice
from typing import Literal
from weakref import WeakValueDictionary

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.records import Repository
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.git.refs import Ref, RefTable
from millpond.node.housekeeping.policy import HousekeepingPolicy, Task, for_duplicates
from millpond.node.replicas.applier import Version
from millpond.node.writes.rewrite import FullRepack, Rewriter

log = structlog.get_logger()

_MAX_TRIES = 4
_JOINS_AT_ONCE = 2
_MEMBERS_ASKED_FOR_TIPS = 8
_CLEAN_UP_TIMEOUT = 10.0


class Optimizer:
    """A repository's packs are reworked only under its repack lock."""

    def __init__(
        self, context: SetContext, rewriter: Rewriter, *, grace: float, slots: asyncio.Semaphore
    ) -> None:
        self._set_peers = context.set_peers
        self._applier = context.applier
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._space_check = context.space_check
        self._rewriter = rewriter
        self._grace = grace
        self._slots = slots
        self._sharing = asyncio.Semaphore(_JOINS_AT_ONCE)
        self._repack_locks: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    def policy(self) -> HousekeepingPolicy:
        return HousekeepingPolicy(int(time.time()), self._grace)

    def repack_lock(self, repository_id: int) -> asyncio.Lock:
        """Held while a repository's packs are reworked, so that two tasks never invalidate each other."""
        return self._repack_locks.setdefault(repository_id, asyncio.Lock())

    async def optimize(self, request: m.Optimize) -> m.Optimized:
        async with self._proposer.proposal(None):
            before = self._size((await self._route_check.existing(request.repository_id)).record)
        actions = await self.repack(
            request.repository_id, replace(self.policy(), prune_now=request.prune, asked=True)
        )
        actions += await self._clean_up_directories(request.repository_id)
        after = self._size(self._applier.state.repositories.repository(request.repository_id))
        return m.Optimized(tuple(actions), before, after)

    async def share(self, repository_id: int) -> None:
        """After a join or a change of role: contribute to the pool, or drop what the pool already has.

        The pool itself is repacked later.
        """
        async with self._sharing, self.repack_lock(repository_id):
            await self._work_on(repository_id, self.policy(), only=("feed_pool",))

    async def repack(self, repository_id: int, policy: HousekeepingPolicy) -> list[m.Action]:
        """The member comes before its pool, since it may contribute to it."""
        # The slot first, or whoever needs the repack lock would wait for unrelated repacks.
        async with self._slots:
            async with self.repack_lock(repository_id):
                actions = await self._work_on(repository_id, policy)
            if network := self._applier.state.repositories.repository(repository_id).network:
                async with self.repack_lock(network.pool_id):
                    actions += await self._work_on_pool(network.pool_id, repository_id)
        return actions

    async def _work_on(
        self, repository_id: int, policy: HousekeepingPolicy, only: Container[str] | None = None
    ) -> list[m.Action]:
        """Each kind of task is done once, or steady pushes would keep this going for ever."""
        done: dict[str, m.Action] = {}
        lost_races = 0
        while lost_races < _MAX_TRIES:
            async with self._proposer.proposal(None) as proposal:
                version = await self._route_check.existing(repository_id)
                task = policy.for_repository(version.record)
                if task and only is not None and task.action not in only:
                    task = None
                if "drop_duplicates" not in done and not (task and task.action in ("prune", "full_repack")):
                    task = await self._duplicates_in(version) or task
                if task is None or task.action in done:
                    return list(done.values())
                if await self._run_task(proposal, task, version, policy):
                    done[task.action] = _report("repository", version.record, task)
                    policy = replace(policy, prune_now=False)
                else:
                    lost_races += 1
        raise MillpondError("the repository kept changing under its housekeeping; try again")

    async def _duplicates_in(self, version: Version) -> Task | None:
        mergeable = [pack for pack in version.record.non_promisor_packs if pack.kind != "unreachable"]
        if not (version.pool and mergeable):
            return None
        async with self._rewriter.repacker(version, urgent=False) as repacker:
            overlapping = [pack for pack in mergeable if await repacker.overlaps_pool(pack)]
        return for_duplicates(overlapping) if overlapping else None

    async def _run_task(
        self, proposal: Proposal, task: Task, version: Version, policy: HousekeepingPolicy
    ) -> bool:
        """False if another change came first, and the task has to be chosen again."""
        repository_id = version.record.id
        if task.action not in ("feed_pool", "prune"):
            await self._space_check.require_room()
        if task.action == "feed_pool":
            decision = await proposal.submit(e.AddToPool(repository_id))
        elif task.packs:
            decision = await self._merge(proposal, task, version)
        else:
            strategy = FullRepack(None if task.action == "prune" else policy.now - int(policy.grace))
            async with self._rewriter.rewrite(proposal, repository_id, strategy, urgent=False) as contents:
                if contents is None:
                    return False
                decision = await proposal.submit(e.Rewrite(repository_id, contents))
        return was_accepted(decision)

    async def _merge(self, proposal: Proposal, task: Task, version: Version) -> Decision:
        record = version.record
        # A copy in a pack of unreachable objects does not count: it has an expiry date.
        kept = [pack for pack in record.packs if pack not in task.packs and pack.kind != "unreachable"]
        async with self._rewriter.repacker(version, urgent=False) as repacker:
            merged = await repacker.merge(task.packs, [*kept, *(version.pool.packs if version.pool else ())])
            added = await proposal.send_packs_to_majority(merged)
        await failpoint("merged", self._set_peers.me.name)
        replaced = tuple(pack.name for pack in task.packs)
        return await proposal.submit(e.Repack(record.id, record.pruned_at, replaced, added))

    async def _work_on_pool(self, pool_id: int, member_id: int) -> list[m.Action]:
        async with self._proposer.proposal(None) as proposal:
            if pool_id not in self._applier.state.repositories.records:
                return []
            version = await self._route_check.on_leader(pool_id)
            task = self.policy().for_pool(version.record)
            if task is None:
                return []
            self._route_check.require_in_place(pool_id)
            await self._space_check.require_room()
            if task.packs:
                decision = await self._merge(proposal, task, version)
            else:
                decision = await self._consolidate(proposal, version, member_id)
        if isinstance(decision, Undecided) or decision.error:
            return []
        return [_report("pool", version.record, task)]

    async def _consolidate(self, proposal: Proposal, version: Version, member_id: int) -> Decision:
        pool = version.record
        tips = await self._member_tips(pool.id, member_id)
        async with self._rewriter.repacker(version, urgent=False) as repacker:
            pooled = await repacker.existing({ref.oid for ref in tips.values()})
        refs = RefTable().changed({name: ref for name, ref in tips.items() if ref.oid in pooled})
        async with self._rewriter.repacker(Version(pool, refs, None), urgent=False) as repacker:
            added = await proposal.send_packs_to_majority(await repacker.consolidate(pool.packs))
            graph = await repacker.commit_graph()
            await proposal.send_to_majority(graph)
        await failpoint("merged", self._set_peers.me.name)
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

    async def _clean_up_directories(self, repository_id: int) -> list[m.Action]:
        """This changes no ref and no pack, so each node does it for itself, and does at every start."""
        request = m.ReplicaQuery(self._set_peers.set_id, repository_id)
        found = (await self._set_peers.broadcast(calls.CLEAN_UP, request, _CLEAN_UP_TIMEOUT)).values()
        actions = []
        if loose := max((each.loose_refs for each in found), default=0):
            actions.append(m.Action("pack_refs", "repository", f"loose refs: {loose}"))
        if stale := sum(each.stale_files for each in found):
            actions.append(m.Action("clear_stale_files", "repository", f"files that nothing uses: {stale}"))
        return actions

    def _size(self, record: Repository) -> int:
        pool = (
            self._applier.state.repositories.records.get(record.network.pool_id) if record.network else None
        )
        return record.size + (pool.size if pool else 0)


def _report(target: Literal["repository", "pool"], record: Repository, task: Task) -> m.Action:
    log.info("housekeeping", repository=record.label, action=task.action, why=task.reason)
    return m.Action(task.action, target, task.reason)
