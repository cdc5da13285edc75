"""Finds repositories that the catalog lists on a storage set whose log lacks them, or has them otherwise."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import routes
from millpond.cluster.rpc.messages import InventoryRequest, Storage
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet

_SHORTEST_INTERVAL = 2.0
_REPOSITORIES_PER_SECOND = 1000
"""A check reads the whole set, so a large one is checked less often."""
_WAIT = 1.0
_TIMEOUT = 60.0


@dataclass(frozen=True)
class Mismatch:
    repository_id: int
    path: str
    in_log: bool
    """It is there, but under another path or placement epoch."""


@dataclass(frozen=True)
class _Row:
    id: int
    path: str
    epoch: int
    generation: int


class CatalogCheck:
    """At most one check of a set runs at a time, and only because somebody has asked for the status."""

    def __init__(self, database: Database, fleet: Fleet) -> None:
        self._database, self._fleet = database, fleet
        self._found: dict[int, list[Mismatch]] = {}
        self._due: dict[int, float] = {}
        self._running: dict[int, asyncio.Task[None]] = {}

    def mismatches(self, set_id: int) -> Sequence[Mismatch]:
        """As of the last check that could be finished."""
        return self._found.get(set_id, ())

    async def refresh(self, counts: Mapping[int, int]) -> None:
        """A check that takes long goes on, and a later status has its result."""
        for set_id in self._due.keys() - self._fleet.layout.sets.keys():
            del self._due[set_id]
            self._found.pop(set_id, None)
        for set_id in self._fleet.layout.sets.keys() - self._running.keys():
            health, count = self._fleet.health_now(set_id), counts.get(set_id, 0)
            if not count:
                self._found.pop(set_id, None)
            elif health.has_majority and health.leader and time.monotonic() >= self._due.get(set_id, 0):
                self._running[set_id] = asyncio.create_task(self._check(set_id, health.leader.storage, count))
        if self._running:
            done, _ = await asyncio.wait(self._running.values(), timeout=_WAIT)
            for task in done:
                task.result()

    async def _check(self, set_id: int, leader: Storage, count: int) -> None:
        try:
            with suppress(MillpondError):
                self._found[set_id] = await self._compare(set_id, leader)
        finally:
            self._due[set_id] = time.monotonic() + max(_SHORTEST_INTERVAL, count / _REPOSITORIES_PER_SECOND)
            del self._running[set_id]

    async def _compare(self, set_id: int, leader: Storage) -> list[Mismatch]:
        rows, question = await self._settled_rows(set_id), InventoryRequest(set_id)
        inventory = await self._fleet.rpc.call(leader.url, leader.id, routes.INVENTORY, question, _TIMEOUT)
        logged = {each.id: (each.epoch, (each.path or "").lower()) for each in inventory.repositories}
        leaving = {each.id for _, summaries in inventory.handed_off for each in summaries}
        odd = {
            row
            for row in rows
            if row.id not in leaving and logged.get(row.id) != (row.epoch, row.path.lower())
        }
        # A row that was the same before and after the log was read had no change under way in between.
        odd &= await self._settled_rows(set_id) if odd else set()
        return [Mismatch(row.id, row.path, row.id in logged) for row in sorted(odd, key=lambda row: row.id)]

    async def _settled_rows(self, set_id: int) -> set[_Row]:
        query = """
            SELECT repository_id, path, epoch, generation FROM repositories
            WHERE set_id = $1 AND path IS NOT NULL
                AND NOT EXISTS (SELECT FROM intents WHERE intents.repository_id = repositories.repository_id)
        """
        async with self._database.connection() as connection:
            return {_Row(*row) for row in await connection.fetch(query, set_id)}
