"""Jobs of many moves: draining, rebalancing and repair. Each plans from the cluster as it is now."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection

from millpond.cluster.api import models
from millpond.cluster.errors import Conflict, MillpondError, NotFound, Unavailable
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.context import JobContext
from millpond.router.moves.inventory import Inventory, InventoryReader
from millpond.router.moves.mover import Mover
from millpond.router.moves.retirement import Retirement
from millpond.router.placement import planner
from millpond.router.placement.plan import MovePlan

_MOST_FAILURES = 5
_MOST_PLANS = 20
_RETIRE_ATTEMPTS = 100


class BulkMoves:
    """Keeps no plan between jobs, so a job that is taken over simply plans again."""

    def __init__(
        self, fleet: Fleet, inventory_reader: InventoryReader, mover: Mover, retirement: Retirement
    ) -> None:
        self._fleet = fleet
        self._inventory_reader = inventory_reader
        self._mover = mover
        self._retirement = retirement

    async def preview(self) -> models.Plan:
        inventory = await self._inventory_reader.inventory()
        plan = await asyncio.to_thread(planner.rebalance, inventory.storages, inventory.groups)
        names = {id: storage.name for id, storage in self._fleet.topology.storages.items()}
        moves = [
            models.PlannedMove(
                path=inventory.details[step.group.id].path,
                repositories=inventory.details[step.group.id].repositories,
                bytes=step.bytes,
                source=sorted(names[id] for id in step.group.members),
                target=sorted(names[id] for id in step.target),
            )
            for step in plan.steps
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
        if failure := await self._carry_out(job, inventory, plan):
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
            if (failure := await self._carry_out(job, inventory, plan)) and job.items_done == moved:
                raise failure
            await asyncio.sleep(0.1)

    async def _carry_out(self, job: JobContext, inventory: Inventory, plan: MovePlan) -> MillpondError | None:
        """One move's failure does not stop the others. The first is returned."""
        moves = [
            (step, part)
            for step in plan.steps
            for part in inventory.parts.get(step.group.id, [inventory.details[step.group.id]])
        ]
        job.items_total = job.items_done + len(moves)
        for step in plan.steps:
            job.count_bytes(step.group.id, 0, step.bytes)
        waiting, failures = iter(moves), list[MillpondError]()

        async def work() -> None:
            for step, part in waiting:
                if job.cancelling or len(failures) >= _MOST_FAILURES:
                    return
                group = step.group
                try:
                    await self._mover.move(
                        job, part.id, part.path, step.target, group.wanted, inventory.set_ids[group.id]
                    )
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
