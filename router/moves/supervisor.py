"""The loop that settles ownerless moves, starts repairs and retires empty sets. Every router runs it."""

import asyncio
import time
from contextlib import suppress

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.failpoints import failpoint
from millpond.router.catalog import job_specs, jobs, moves
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.jobs.runner import JobRunner
from millpond.router.moves.inventory import InventoryReader
from millpond.router.moves.mover import Mover
from millpond.router.moves.retirement import Retirement
from millpond.router.placement import planner
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

_INTERVAL = 1.0
_FIRST_REPAIR_DELAY, _LONGEST_REPAIR_DELAY = 3.0, 300.0
_LONGEST_FIRST_WAIT = 5.0
_EXPIRE_EVERY = 3600.0


class Supervisor:
    """Compares what should be with what is, takes one step, and logs why.

    It does nothing while the catalog may be behind the logs. Each step is safe to take on several routers at
    once.
    """

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        inventory_reader: InventoryReader,
        mover: Mover,
        retirement: Retirement,
        runner: JobRunner,
        background: Background,
        monitor: CatalogMonitor,
        upgrade: Upgrade,
    ) -> None:
        self._monitor, self._upgrade = monitor, upgrade
        self._database = database
        self._fleet = fleet
        self._inventory_reader = inventory_reader
        self._mover = mover
        self._retirement = retirement
        self._runner = runner
        self._background = background
        self._settling: set[int] = set()
        """The epochs of the moves that a task of this router is finishing or undoing."""
        self._unrecorded: set[int] = set()
        """The epochs that nodes reported, and the catalog lacked, in the last pass."""
        self._raising: asyncio.Task[list[str]] | None = None
        self._next_repair, self._repair_delay = 0.0, _FIRST_REPAIR_DELAY

    async def run(self) -> None:
        intervals = {
            self._settle_moves: _INTERVAL,
            self._start_repair: _INTERVAL,
            self._retirement.retire_idle: _INTERVAL,
            self._raise_levels: _INTERVAL,
            self._expire_jobs: _EXPIRE_EVERY,
        }
        due = {task: time.monotonic() + min(every, _LONGEST_FIRST_WAIT) for task, every in intervals.items()}
        while True:
            await asyncio.sleep(_INTERVAL)
            await failpoint("supervising", "router")
            try:
                await self._monitor.require_current()
            except MillpondError:
                continue
            for task in [task for task in intervals if due[task] <= time.monotonic()]:
                due[task] = time.monotonic() + intervals[task] - _INTERVAL / 2
                try:
                    with suppress(MillpondError):
                        await task()
                except Exception:
                    log.exception("a duty of the supervisor failed", duty=task.__name__)

    async def _settle_moves(self) -> None:
        reported = {
            move for node in self._fleet.nodes.values() for each in node.sets.values() for move in each.moves
        }
        async with self._database.connection() as connection:
            unrecorded = (
                {move.epoch for move in reported} - await moves.epochs(connection) if reported else set()
            )
            # Twice in a row, since a node's report may be older than the end of the move.
            for move in reported:
                if move.epoch in unrecorded & self._unrecorded:
                    await moves.rediscover(connection, move)
            self._unrecorded = unrecorded
            unattended = await moves.unattended(connection)
        for recorded in unattended:
            if recorded.move.epoch not in self._settling:
                self._settling.add(recorded.move.epoch)
                self._background.spawn(self._settle(recorded))

    async def _settle(self, recorded: moves.Recorded) -> None:
        try:
            with suppress(MillpondError):
                await self._mover.settle(recorded)
        finally:
            self._settling.remove(recorded.move.epoch)

    async def _start_repair(self) -> None:
        groups = [
            self._inventory_reader.group_of(each, each.id)
            for each in self._fleet.topology.sets.values()
            if (leader := self._fleet.health_now(each.id).leader) and leader.sets[each.id].repositories
        ]
        lost = self._inventory_reader.lost()
        under_replicated = [
            group for group in groups if group.members & lost or group.wanted > len(group.members)
        ]
        steps = (
            planner.evacuate(self._inventory_reader.storages(), under_replicated, lost).steps
            if under_replicated
            else []
        )
        if not steps:
            self._next_repair, self._repair_delay = 0, _FIRST_REPAIR_DELAY
        elif time.monotonic() >= self._next_repair:
            self._next_repair = time.monotonic() + self._repair_delay
            self._repair_delay = min(2 * self._repair_delay, _LONGEST_REPAIR_DELAY)
            job = await self._runner.submit(job_specs.Repair(), "storage sets below strength")
            if job.state == "queued":
                log.warning(
                    "starting a repair, because sets are below strength and a spare is up",
                    sets=[s.group.id for s in steps],
                )

    async def _raise_levels(self) -> None:
        # A member that hangs takes seconds to be given up on, and the other tasks must not wait for that.
        if self._raising is None or self._raising.done():
            self._raising = self._background.spawn(self._upgrade.raise_levels())

    async def _expire_jobs(self) -> None:
        async with self._database.connection() as connection:
            await jobs.expire(connection)
