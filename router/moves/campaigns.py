"""Jobs of many moves: draining, rebalancing and repair. Each plans from the cluster as it is now."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection

from millpond.cluster.errors import Conflict, MillpondError, NotFound, Unavailable
from millpond.router.api import models
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown
from millpond.router.fleet import planner
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.plan import Plan
from millpond.router.jobs.run import Run
from millpond.router.moves.mover import Mover
from millpond.router.moves.retirement import Retirement
from millpond.router.moves.survey import Stock, Survey

_MOST_FAILURES = 5
_MOST_PLANS = 20
_RETIRE_PATIENCE = 100


class Campaigns:
    def __init__(self, fleet: Fleet, survey: Survey, mover: Mover, retirement: Retirement) -> None:
        self._fleet, self._survey, self._mover, self._retirement = fleet, survey, mover, retirement

    async def preview(self) -> models.Plan:
        stock = await self._survey.stock()
        plan = await asyncio.to_thread(planner.rebalance, stock.sites, stock.units)
        names = {id: storage.name for id, storage in self._fleet.layout.storages.items()}
        moves = [
            models.PlannedMove(
                path=stock.details[step.unit.id].path,
                repositories=stock.details[step.unit.id].repositories,
                bytes=step.bytes,
                source=sorted(names[id] for id in step.unit.members),
                target=sorted(names[id] for id in step.target),
            )
            for step in plan.steps
        ]
        use = [
            models.StorageUse(name, plan.before.get(id, 0), plan.after.get(id, 0))
            for id, name in names.items()
        ]
        return models.Plan(moves, sum(move.bytes for move in moves), use)

    async def rebalance(self, run: Run) -> models.Moved:
        run.step = "planning"
        stock = await self._survey.stock()
        plan = await asyncio.to_thread(planner.rebalance, stock.sites, stock.units)
        if failure := await self._carry_out(run, stock, plan):
            raise failure
        return await self._outcome(run)

    async def repair(self, run: Run) -> models.Moved:
        await self._evacuate(run, self._survey.lost)
        return await self._outcome(run)

    async def drain(self, run: Run, storage_id: str) -> models.Moved:
        for _ in range(_RETIRE_PATIENCE):
            stock = await self._evacuate(run, lambda: {storage_id, *self._survey.lost()}, only=storage_id)
            if stuck := [unit for unit in stock.units if storage_id in unit.members]:
                path = stock.details[stuck[0].id].path
                raise Conflict(
                    f"{len(stuck)} left, such as {path}: no storage has room, or the catalog lacks it"
                )
            run.step = "retiring its storage sets"
            # Until they are retired, a router that has not heard of the drain could place something there.
            if await self._retirement.retire_sets_of(storage_id):
                return await self._outcome(run)
            if stock.unreachable:
                raise Unavailable(stock.unreachable[0])
            run.stop_if_cancelled()
            await asyncio.sleep(0.5)
        raise Unavailable("all has been moved, but the old copies are kept while a new replica is not whole")

    async def _evacuate(
        self, run: Run, leaving: Callable[[], Collection[str]], only: str | None = None
    ) -> Stock:
        """Plan again until nothing is left, since repositories come and go meanwhile."""
        tried = Counter[tuple[int, int]]()
        while True:
            run.stop_if_cancelled()
            run.step = "planning"
            stock, moved = await self._survey.stock(), run.items_done
            plan = await asyncio.to_thread(planner.evacuate, stock.sites, stock.units, leaving())
            plan.steps[:] = [
                step for step in plan.steps if only is None or only in step.unit.members - step.target
            ]
            # One that stays where it is, move after move, is something that the catalog does not know.
            tried.update((step.unit.id, stock.homes[step.unit.id]) for step in plan.steps)
            plan.steps[:] = [s for s in plan.steps if tried[s.unit.id, stock.homes[s.unit.id]] <= _MOST_PLANS]
            if not plan.steps:
                return stock
            if (failure := await self._carry_out(run, stock, plan)) and run.items_done == moved:
                raise failure
            await asyncio.sleep(0.1)

    async def _carry_out(self, run: Run, stock: Stock, plan: Plan) -> MillpondError | None:
        """One move's failure does not stop the others. The first is returned."""
        run.items_total = run.items_done + len(plan.steps)
        for step in plan.steps:
            run.count_bytes(step.unit.id, 0, step.bytes)
        steps, failures = iter(plan.steps), list[MillpondError]()

        async def work() -> None:
            for step in steps:
                if run.cancelling or len(failures) >= _MOST_FAILURES:
                    return
                try:
                    path = stock.details[step.unit.id].path
                    await self._mover.move(
                        run, step.unit.id, path, step.target, step.unit.wanted, stock.homes[step.unit.id]
                    )
                except NotFound:
                    run.count_bytes(step.unit.id, 0, 0)
                    run.items_total -= 1
                except MillpondError as error:
                    failures.append(error)
                else:
                    run.count_bytes(step.unit.id, step.bytes, step.bytes)
                    run.items_done += 1

        await asyncio.gather(*(work() for _ in range(self._mover.concurrency)))
        run.stop_if_cancelled()
        for failure in failures:
            if isinstance(failure, CatalogUnavailable | CommitUnknown):
                raise failure
        return next(iter(failures), None)

    async def _outcome(self, run: Run) -> models.Moved:
        await self._fleet.poll_all()
        return models.Moved(run.items_done, run.progress().bytes_done)
