"""Gives the placement policy its facts, and adds the storage sets that it asks for."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import structlog

from millpond.cluster.errors import CatalogLost, Unavailable
from millpond.router.catalog import storages
from millpond.router.catalog.database import Database
from millpond.router.catalog.intents import SetRetired
from millpond.router.catalog.storages import StorageTopology
from millpond.router.fleet.fleet import Fleet
from millpond.router.placement.policy import Members, place

log = structlog.get_logger()

T = TypeVar("T")

TIMEOUT = 3.0
"""Nodes that are just starting get this long to show up."""


class Allocator:
    """Chooses the set for each new repository. A set is added only under the topology lock."""

    def __init__(self, database: Database, fleet: Fleet, replication_factor: int) -> None:
        self._database = database
        self._fleet = fleet
        self._factor = replication_factor

    def check(self) -> None:
        """Raise Unavailable, with the reason, unless a repository could be placed now."""
        self._place(self._fleet.topology, {})

    async def on_some_set(self, path: str, use: Callable[[int], Awaitable[T]]) -> T:
        """Choose a set for a new repository, and choose again if `use` finds it retired."""
        with suppress(SetRetired):
            return await use(await self._choose_set(path))
        await self._fleet.refresh()
        return await use(await self._choose_set(path))

    async def _choose_set(self, path: str) -> int:
        await self._wait_for_storages(path)
        async with self._database.connection() as connection:
            counts = await storages.repository_counts(connection, promised=True)
        set_id, _ = self._place(self._fleet.topology, counts)
        return await self._add_set() if set_id is None else set_id

    async def _wait_for_storages(self, path: str) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + TIMEOUT
        while True:
            try:
                return self.check()
            except Unavailable as error:
                if loop.time() > deadline:
                    raise Unavailable(f"{path} cannot be created: {error}. Nothing was changed.") from None
            await asyncio.sleep(0.05)

    async def _add_set(self) -> int:
        async with self._database.transaction() as transaction:
            # Another router may have had the same idea, so decide again under the lock.
            await storages.lock_topology(transaction)
            topology = await storages.topology(transaction)
            set_id, members = self._place(
                topology, await storages.repository_counts(transaction, promised=True)
            )
            if set_id is None:
                set_id = await storages.add_set(transaction, members)
                names = sorted(topology.storages[id].name for id in members)
                log.info("adding a storage set", set=set_id, storages=names)
        await self._fleet.refresh()
        return set_id

    def _place(self, topology: StorageTopology, counts: dict[int, int]) -> tuple[int | None, Members]:
        usable = (each for each in topology.sets.values() if each.id not in topology.condemned)
        set_ids = {frozenset(member.id for member in each.members): each.id for each in usable}
        if unknown := self._fleet.unknown_sets():
            raise CatalogLost(
                f"nodes run storage set {min(unknown)}, which the database has never heard of; "
                "if the database was lost, run `millpond recover-catalog`"
            )
        nodes = self._fleet.nodes
        willing = [each for id, each in topology.storages.items() if id not in topology.draining]
        full = {id for id, node in nodes.items() if node.status and not node.status.room}
        roomy = [each for each in willing if each.id not in full]
        members = place(
            roomy if len(roomy) >= self._factor else willing,
            {id for id, node in nodes.items() if node.online},
            {members: counts.get(set_id, 0) for members, set_id in set_ids.items()},
            self._factor,
        )
        return set_ids.get(members), members
