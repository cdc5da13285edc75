"""Carries out what the policy asks for, on the leader. The log takes the results to the others."""

import asyncio
import time
from collections.abc import Container
from dataclasses import replace
from typing import Literal
from weakref import WeakValueDictionary

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.records import Repository
from millpond.cluster.version import FAMILY_LEVEL
from millpond.node.config import NodeConfig
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.housekeeping.layers import Layers
from millpond.node.housekeeping.lfs_pruner import LfsPruner
from millpond.node.housekeeping.merger import Merger
from millpond.node.housekeeping.policy import HousekeepingPolicy, for_duplicates, for_small_packs
from millpond.node.housekeeping.pruner import Pruner
from millpond.node.housekeeping.resharing import Resharer
from millpond.node.housekeeping.roots import RootReader
from millpond.node.housekeeping.small_merger import SmallMerger
from millpond.node.housekeeping.tasks import Outcome, Task
from millpond.node.replicas.applier import Version
from millpond.node.storage.lfs_index import Row
from millpond.node.writes.rewrite import FullRepack, Rewriter

log = structlog.get_logger()

_MAX_TRIES = 4
_MAX_STEPS = 500
_JOINS_AT_ONCE = 2
_CLEAN_UP_TIMEOUT = 10.0
_SHARING = Task("share_layers", "a relative had most of the same objects in a pack of its own")
_LFS_SEARCH = Task("prune_lfs", "LFS objects that no pointer names were last sought long ago")


class Optimizer:
    """A repository's packs are reworked only under its repack lock."""

    def __init__(
        self, context: SetContext, rewriter: Rewriter, config: NodeConfig, slots: asyncio.Semaphore
    ) -> None:
        self._set_peers = context.set_peers
        self._applier = context.applier
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._space_check = context.space_check
        self._rewriter = rewriter
        roots = RootReader(context)
        self._merger = Merger(context, rewriter, roots)
        self._small_merger = SmallMerger(context)
        self._pruner = Pruner(context, roots)
        self._lfs_pruner = LfsPruner(context, roots)
        self._resharer = Resharer(context, roots)
        self._config = config
        self._slots = slots
        self._sharing = asyncio.Semaphore(_JOINS_AT_ONCE)
        self._repack_locks: WeakValueDictionary[int | str, asyncio.Lock] = WeakValueDictionary()
        self._searched_at: dict[int, int] = {}
        """When this node last searched each pool for objects that no member needs."""

    def policy(self) -> HousekeepingPolicy:
        prunes_pools = self._config.prune_pools and self._applier.state.level >= FAMILY_LEVEL
        return HousekeepingPolicy(int(time.time()), self._config.prune_after, prunes_pools=prunes_pools)

    def next_task(self, record: Repository, policy: HousekeepingPolicy) -> Task | None:
        if self._lfs_pruner.is_due(record, policy):
            return _LFS_SEARCH
        if record.is_pool:
            return policy.for_pool_prune(record, self._searched_at.get(record.id)) or policy.for_pool(record)
        return policy.for_repository(record, Layers.of(self._applier.state.repositories, record))

    def repack_lock(self, repository_id: int) -> asyncio.Lock:
        """Held while packs are reworked, so that two tasks never invalidate each other. A family has one."""
        record = self._applier.state.repositories.records.get(repository_id)
        return self._repack_locks.setdefault((record and record.family) or repository_id, asyncio.Lock())

    async def optimize(self, request: m.Optimize) -> m.Optimized:
        async with self._proposer.proposal(None):
            before = self._size((await self._route_check.existing(request.repository_id)).record)
        policy = replace(self.policy(), prune_now=request.prune, pruned_pool=request.pruned_pool, asked=True)
        actions = await self.repack(request.repository_id, policy)
        actions += await self._clean_up_directories(request.repository_id)
        after = self._size(self._applier.state.repositories.repository(request.repository_id))
        return m.Optimized(tuple(actions), before, after)

    async def share(self, repository_id: int) -> None:
        """After a join or a change of role: contribute to the pool, or drop what the pool already has.

        The pool itself is repacked later.
        """
        async with self._sharing, self.repack_lock(repository_id):
            await self._work_on(repository_id, self.policy(), only=("feed_pool",))

    async def merge_small_packs(self, repository_id: int) -> bool:
        """Whether it merged any. It takes no slot, since it starts no process."""
        async with self.repack_lock(repository_id):
            record = self._applier.state.repositories.repository(repository_id)
            if (task := for_small_packs(record)) is None:
                return False
            self._route_check.require_in_place(repository_id)
            await self._space_check.require_spare_room()
            if is_done := await self._small_merger.merge(repository_id, task):
                _report("repository", record, task)
        return is_done

    async def repack(self, repository_id: int, policy: HousekeepingPolicy) -> list[m.Action]:
        """The member comes before its pool, since it may contribute to it."""
        # The slot first, or whoever needs the repack lock would wait for unrelated repacks.
        async with self._slots:
            async with self.repack_lock(repository_id):
                pushed = await self._pushed(repository_id if policy.prune_now else None, policy)
                pushed_to_pool = await self._pushed(policy.pruned_pool, policy)
                # LFS objects are dropped after their pointers, and before they could go to the pool.
                actions = (
                    await self._work_on(repository_id, policy, only=("prune",)) if pushed is not None else []
                )
                actions += await self._prune_lfs(repository_id, policy, pushed)
                rest = replace(policy, prune_now=policy.prune_now and pushed is None)
                actions += await self._work_on(repository_id, rest)
            if network := self._applier.state.repositories.repository(repository_id).network:
                async with self.repack_lock(network.pool_id):
                    if policy.pruned_pool == network.pool_id:
                        more = await self._pushed(network.pool_id, policy)
                        pushed_to_pool = (pushed_to_pool or set()) | (more or set())
                    else:
                        pushed_to_pool = None
                    actions += await self._prune_pool(network.pool_id, policy)
                    actions += await self._prune_lfs(network.pool_id, policy, pushed_to_pool)
                    actions += await self._repack_pool(network.pool_id, repository_id)
        return actions

    async def _pushed(self, subject_id: int | None, policy: HousekeepingPolicy) -> set[Row] | None:
        """None if the record has no LFS objects."""
        record = self._applier.state.repositories.records.get(subject_id or 0)
        return await self._lfs_pruner.pushed(record.id, policy) if record and record.lfs else None

    async def _prune_lfs(
        self, subject_id: int, policy: HousekeepingPolicy, pushed: set[Row] | None
    ) -> list[m.Action]:
        record = self._applier.state.repositories.records.get(subject_id)
        if not (record and record.lfs and (policy.asked or self._lfs_pruner.is_due(record, policy))):
            return []
        task = await self._lfs_pruner.prune(subject_id, policy, pushed)
        return [_report("pool" if record.is_pool else "repository", record, task)] if task else []

    async def _work_on(
        self, repository_id: int, policy: HousekeepingPolicy, only: Container[str] | None = None
    ) -> list[m.Action]:
        """What pushes make due is done once, or steady pushes would keep this going for ever."""
        done: dict[str, m.Action] = {}
        lost_races = 0
        for _ in range(_MAX_STEPS):
            async with self._proposer.proposal(None) as proposal:
                version = await self._route_check.existing(repository_id)
                record = version.record
                if record.family and only is None and await self._resharer.share(proposal, record):
                    done[_SHARING.action] = _report("repository", record, _SHARING)
                    continue
                layers = Layers.of(self._applier.state.repositories, record)
                task = policy.for_repository(record, layers)
                if task and only is not None and task.action not in only:
                    task = None
                if (layers or "drop_duplicates" not in done) and not (
                    task and task.action in ("prune", "full_repack")
                ):
                    task = await self._duplicates_in(version, layers) or task
                if task is None or (task.action in done and not _is_about_layers(task, layers)):
                    break
                if (outcome := await self._run_task(proposal, task, version, layers, policy)) == "needless":
                    break
                if outcome == "done":
                    done[task.action] = _report("repository", record, task)
                    policy = replace(policy, prune_now=False)
                elif (lost_races := lost_races + 1) == _MAX_TRIES:
                    raise MillpondError("the repository kept changing under its housekeeping; try again")
        return list(done.values())

    async def _duplicates_in(self, version: Version, layers: Layers | None) -> Task | None:
        mergeable = [pack for pack in version.record.non_promisor_packs if not pack.is_unreachable]
        if not (version.pool and mergeable):
            return None
        async with self._rewriter.repacker(version, urgent=False) as repacker:
            overlapping = [pack for pack in mergeable if await repacker.overlaps_pool(pack)]
        if layers and overlapping:
            users = layers.users[overlapping[0].key]
            overlapping = [pack for pack in overlapping if layers.users[pack.key] == users]
        return for_duplicates(overlapping) if overlapping else None

    async def _run_task(
        self,
        proposal: Proposal,
        task: Task,
        version: Version,
        layers: Layers | None,
        policy: HousekeepingPolicy,
    ) -> Outcome:
        decision: Decision | None
        repository_id = version.record.id
        if task.action not in ("feed_pool", "prune"):
            await self._space_check.require_spare_room()
        keep_since = None if task.action == "prune" else policy.keep_since
        if task.action == "feed_pool":
            if version.record.lfs and version.pool and version.pool.lfs:
                # Or the pool would count twice the objects that both have.
                await self._lfs_pruner.prune(repository_id, policy)
            member = self._applier.state.repositories.repository(repository_id)
            if not (member.packs or member.lfs):
                return "needless"
            decision = await proposal.submit(e.AddToPool(repository_id))
        elif task.action == "repack_layers":
            decision = await self._merger.make_base(proposal, task, version)
        elif task.packs:
            decision = await self._merger.merge(proposal, task, version, layers)
        elif layers:
            return await self._pruner.prune(proposal, repository_id, keep_since)
        else:
            async with self._rewriter.rewrite(
                proposal, repository_id, FullRepack(keep_since), urgent=False
            ) as contents:
                if contents is None:
                    return "lost_race"
                decision = await proposal.submit(e.Rewrite(repository_id, contents))
        if decision is None:
            return "needless"
        return "done" if was_accepted(decision) else "lost_race"

    async def _prune_pool(self, pool_id: int, policy: HousekeepingPolicy) -> list[m.Action]:
        records = self._applier.state.repositories.records
        for _ in range(_MAX_TRIES):
            pool = records.get(pool_id)
            if pool is None or (task := policy.for_pool_prune(pool, self._searched_at.get(pool_id))) is None:
                return []
            async with self._proposer.proposal(None) as proposal:
                outcome = await self._pruner.prune(
                    proposal, pool_id, None if policy.pruned_pool == pool_id else policy.keep_since
                )
            if outcome != "lost_race":
                self._searched_at[pool_id] = int(time.time())
                return [_report("pool", pool, task)] if outcome == "done" else []
        raise MillpondError("the network kept changing while its pool was being pruned; try again")

    async def _repack_pool(self, pool_id: int, member_id: int) -> list[m.Action]:
        async with self._proposer.proposal(None) as proposal:
            if pool_id not in self._applier.state.repositories.records:
                return []
            version = await self._route_check.on_leader(pool_id)
            task = self.policy().for_pool(version.record)
            if task is None:
                return []
            self._route_check.require_in_place(pool_id)
            await self._space_check.require_spare_room()
            if task.packs:
                decision = await self._merger.merge(proposal, task, version)
            else:
                decision = await self._merger.consolidate(proposal, version.record, member_id)
        if not isinstance(decision, e.RequestResult) or decision.error:
            return []
        return [_report("pool", version.record, task)]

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
        return sum(each.size + each.lfs_size for each in (record, pool) if each)


def _report(target: Literal["repository", "pool"], record: Repository, task: Task) -> m.Action:
    log.info("housekeeping", repository=record.label, action=task.action, why=task.reason)
    return m.Action(task.action, target, task.reason)


def _is_about_layers(task: Task, layers: Layers | None) -> bool:
    return layers is not None and any(len(layers.users[pack.key]) > 1 for pack in task.packs)
