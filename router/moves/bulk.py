"""Jobs of many moves: draining, rebalancing and repair. Each plans from the cluster as it is now."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial

from millpond.cluster.api import models
from millpond.cluster.errors import Conflict, MillpondError, NotFound, Unavailable
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.set_limit import ParallelSetLimit
from millpond.router.jobs.context import JobContext
from millpond.router.moves.inventory import Inventory, InventoryReader
from millpond.router.moves.mover import Mover
from millpond.router.moves.retirement import Retirement
from millpond.router.moves.targets import TargetSets
from millpond.router.placement import parallel, planner
from millpond.router.placement.parallel import Placed, Shape, Target
from millpond.router.placement.plan import MovePlan, Step

_MOST_FAILURES = 5
_MOST_PLANS = 20
_RETIRE_ATTEMPTS = 100

_Steps = list[tuple[Step, Target]]


class BulkMoves:
    """Keeps no plan between jobs, so a job that is taken over simply plans again."""

    def __init__(
        self,
        fleet: Fleet,
        inventory_reader: InventoryReader,
        mover: Mover,
        retirement: Retirement,
        set_limit: ParallelSetLimit,
    ) -> None:
        self._fleet = fleet
        self._inventory_reader = inventory_reader
        self._mover = mover
        self._retirement = retirement
        self._set_limit = set_limit

    async def preview(self) -> models.Plan:
        inventory = await self._inventory_reader.inventory()
        plan = await asyncio.to_thread(planner.rebalance, inventory.storages, inventory.groups)
        steps = await self._choose_sets(inventory, plan, evens_out=True, is_dry_run=True)
        names = {id: storage.name for id, storage in self._fleet.topology.storages.items()}
        moves = [
            models.PlannedMove(
                path=inventory.details[step.group.id].path,
                repositories=inventory.details[step.group.id].repositories,
                bytes=step.bytes,
                source=sorted(names[id] for id in step.group.members),
                target=sorted(names[id] for id in step.target),
                source_set=inventory.set_ids[step.group.id],
                target_set=target.set_id,
            )
            for step, target in steps
        ]
        use = [
            models.StorageUse(name, plan.before.get(id, 0), plan.after.get(id, 0))
            for id, name in names.items()
        ]
        return models.Plan(moves, sum(move.bytes for move in moves), use)

    async def rebalance(self, job: JobContext) -> models.Moved:
        job.step = "planning"
        inventory = await self._inventory_reader.inventory()
        plan = await asyncio.to_thread(planner.rebalance, inventory.storages, inventory.groups)
        steps = await self._choose_sets(inventory, plan, evens_out=True)
        if failure := await self._carry_out(job, inventory, steps):
            raise failure
        return await self._outcome(job)

    async def repair(self, job: JobContext) -> models.Moved:
        await self._evacuate(job, self._inventory_reader.lost)
        return await self._outcome(job)

    async def drain(self, job: JobContext, storage_id: str) -> models.Moved:
        for _ in range(_RETIRE_ATTEMPTS):
            inventory = await self._evacuate(
                job, lambda: {storage_id, *self._inventory_reader.lost()}, only=storage_id
            )
            if stuck := [group for group in inventory.groups if storage_id in group.members]:
                path = inventory.details[stuck[0].id].path
                raise Conflict(
                    f"{len(stuck)} left, such as {path}: no storage has room, or the catalog lacks it"
                )
            job.step = "retiring its storage sets"
            # Until they are retired, a router that has not heard of the drain could place something there.
            if await self._retirement.retire_sets_of(storage_id):
                return await self._outcome(job)
            if inventory.unreachable:
                raise Unavailable(inventory.unreachable[0])
            job.stop_if_cancelled()
            await asyncio.sleep(0.5)
        raise Unavailable("all has been moved, but the old copies are kept while a new replica is not whole")

    async def _evacuate(
        self, job: JobContext, leaving: Callable[[], Collection[str]], only: str | None = None
    ) -> Inventory:
        """Plan again until nothing is left, since repositories come and go meanwhile."""
        tried = Counter[tuple[int, int]]()
        while True:
            job.stop_if_cancelled()
            job.step = "planning"
            inventory, moved = await self._inventory_reader.inventory(), job.items_done
            plan = await asyncio.to_thread(planner.evacuate, inventory.storages, inventory.groups, leaving())
            plan.steps[:] = [
                step for step in plan.steps if only is None or only in step.group.members - step.target
            ]
            # A group that stays where it is, move after move, is one that the catalog does not list.
            tried.update((step.group.id, inventory.set_ids[step.group.id]) for step in plan.steps)
            plan.steps[:] = [
                s for s in plan.steps if tried[s.group.id, inventory.set_ids[s.group.id]] <= _MOST_PLANS
            ]
            if not plan.steps:
                return inventory
            steps = await self._choose_sets(inventory, plan)
            if (failure := await self._carry_out(job, inventory, steps)) and job.items_done == moved:
                raise failure
            await asyncio.sleep(0.1)

    async def _choose_sets(
        self, inventory: Inventory, plan: MovePlan, *, evens_out: bool = False, is_dry_run: bool = False
    ) -> _Steps:
        """The plan says only which storages each group goes to."""
        limit = await self._set_limit.current()
        # While the limit is held back, parallel sets that exist anyway are left as they are.
        evens_out &= limit == self._set_limit.configured
        steps = await asyncio.to_thread(_with_targets, inventory, plan, limit, evens_out)
        if not is_dry_run and _adds_parallel_set(inventory, steps) and await self._set_limit.claim() < limit:
            return await asyncio.to_thread(_with_targets, inventory, plan, 1, False)
        return steps

    async def _carry_out(self, job: JobContext, inventory: Inventory, steps: _Steps) -> MillpondError | None:
        """One move's failure does not stop the others. The first is returned."""
        moves = [
            (step, target, part)
            for step, target in steps
            for part in inventory.parts.get(step.group.id, [inventory.details[step.group.id]])
        ]
        job.items_total = job.items_done + len(moves)
        for step, _ in steps:
            job.count_bytes(step.group.id, 0, step.bytes)
        waiting, failures = iter(moves), list[MillpondError]()
        target_sets = TargetSets(inventory.shapes)

        async def work() -> None:
            for step, target, part in waiting:
                if job.cancelling or len(failures) >= _MOST_FAILURES:
                    return
                group, find_target = step.group, partial(target_sets.set_for, target)
                try:
                    await self._mover.move(job, part.id, part.path, find_target, inventory.set_ids[group.id])
                except NotFound:
                    job.count_bytes(part.id, 0, 0)
                    job.items_total -= 1
                except MillpondError as error:
                    failures.append(error)
                else:
                    # A family's bytes are copied once, and are counted with its first part.
                    copied = step.bytes if part.id == group.id else 0
                    job.count_bytes(part.id, copied, copied)
                    job.items_done += 1

        await asyncio.gather(*(work() for _ in range(self._mover.concurrency)))
        job.stop_if_cancelled()
        for failure in failures:
            if isinstance(failure, CatalogUnavailable | CommitUnknown):
                raise failure
        return next(iter(failures), None)

    async def _outcome(self, job: JobContext) -> models.Moved:
        await self._fleet.poll_all()
        return models.Moved(job.items_done, job.progress().bytes_done)


def _with_targets(inventory: Inventory, plan: MovePlan, limit: int, evens_out: bool) -> _Steps:
    planned = {step.group.id: step for step in plan.steps}
    steps = [planned.get(group.id) or Step(group, group.members) for group in inventory.groups]
    groups = [
        Placed(
            id=step.group.id,
            set_id=inventory.set_ids[step.group.id],
            shape=Shape.of(step.target, step.group.wanted),
            repositories=inventory.details[step.group.id].repositories,
            families=step.group.families,
        )
        for step in steps
    ]
    leaders = {storage.id for storage in inventory.storages if storage.open}
    targets = parallel.assign(
        groups, inventory.shapes, leaders, limit, unread=inventory.unread, evens_out=evens_out
    )
    return [(step, targets[step.group.id]) for step in steps if step.group.id in targets]


def _adds_parallel_set(inventory: Inventory, steps: _Steps) -> bool:
    new = {target for _, target in steps if target.set_id is None}
    counts = Counter([*inventory.shapes.values(), *(target.shape for target in new)])
    return any(counts[target.shape] > 1 for target in new)
