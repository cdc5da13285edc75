"""Gives the placement policy its facts, and adds the storage sets that it asks for."""

import asyncio
import time
from collections import Counter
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
from millpond.router.fleet.levels import raise_level_if_possible
from millpond.router.fleet.set_limit import ParallelSetLimit
from millpond.router.placement.parallel import REPOSITORIES_PER_SET, adds_a_leader
from millpond.router.placement.policy import Members, place

log = structlog.get_logger()

T = TypeVar("T")

TIMEOUT = 3.0
"""Nodes that are just starting get this long to show up."""
_EXPECTED_FOR = 600.0


class Allocator:
    """Chooses the set for each new repository. A set is added only under the topology lock."""

    def __init__(
        self, database: Database, fleet: Fleet, replication_factor: int, set_limit: ParallelSetLimit
    ) -> None:
        self._database = database
        self._fleet = fleet
        self._factor = replication_factor
        self._set_limit = set_limit
        self._expected: dict[str, tuple[int, float]] = {}
        """By path, the set that a repository is being uploaded to through this router, and since when."""

    def check(self) -> None:
        """Raise Unavailable, with the reason, unless a repository could be placed now."""
        self._place(self._fleet.topology, {}, 1)

    async def on_some_set(self, path: str, use: Callable[[int], Awaitable[T]]) -> T:
        """Choose a set for a new repository, and choose again if `use` finds it retired."""
        with suppress(SetRetired):
            return await use(await self._choose_set(path))
        await self._fleet.refresh()
        return await use(await self._choose_set(path))

    def expect(self, path: str, set_id: int) -> None:
        """Count a repository that is still being uploaded, so that concurrent restores are spread too."""
        self._expected[path] = set_id, time.monotonic()

    def stop_expecting(self, path: str) -> None:
        self._expected.pop(path, None)

    def _with_expected(self, counts: dict[int, int]) -> dict[int, int]:
        since = time.monotonic() - _EXPECTED_FOR
        self._expected = {path: each for path, each in self._expected.items() if each[1] > since}
        expected = Counter(set_id for set_id, _ in self._expected.values())
        return {set_id: count + expected[set_id] for set_id, count in counts.items()}

    async def _choose_set(self, path: str) -> int:
        await self._wait_for_storages(path)
        async with self._database.connection() as connection:
            counts = await storages.repository_counts(connection, promised=True)
        topology, limit = self._fleet.topology, self._set_limit.configured
        counts = self._with_expected(counts)
        set_id, _ = self._place(topology, counts, limit)
        if set_id is not None:
            return set_id
        instead, _ = self._place(topology, counts, 1)
        if instead is None:
            return await self._add_set(1)
        if (limit := await self._set_limit.claim()) == 1:
            return instead
        set_id = await self._add_set(limit)
        # At once, since a member that went down first would keep it below the level of the sets beside it.
        await raise_level_if_possible(self._fleet, set_id)
        return set_id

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

    async def _add_set(self, limit: int) -> int:
        async with self._database.transaction() as transaction:
            # Another router may have had the same idea, so decide again under the lock.
            await storages.lock_topology(transaction)
            topology = await storages.topology(transaction)
            set_id, members = self._place(
                topology,
                self._with_expected(await storages.repository_counts(transaction, promised=True)),
                limit,
            )
            if set_id is None:
                set_id = await storages.add_set(transaction, members)
                names = sorted(topology.storages[id].name for id in members)
                log.info("adding a storage set", set=set_id, storages=names)
        await self._fleet.refresh()
        return set_id

    def _place(
        self, topology: StorageTopology, counts: dict[int, int], limit: int
    ) -> tuple[int | None, Members]:
        """The set, or None for a new one, and its members. `limit` is the most sets on the same storages."""
        usable = (each for each in topology.sets.values() if each.id not in topology.condemned)
        sets = {each.id: frozenset(member.id for member in each.members) for each in usable}
        if unknown := self._fleet.unknown_sets():
            raise CatalogLost(
                f"nodes run storage set {min(unknown)}, which the database has never heard of; "
                "if the database was lost, run `millpond recover-catalog`"
            )
        nodes = self._fleet.nodes
        willing = [each for id, each in topology.storages.items() if id not in topology.draining]
        full = {id for id, node in nodes.items() if node.status and not node.status.room}
        roomy = [each for each in willing if each.id not in full]
        online = {id for id, node in nodes.items() if node.online}
        repositories: Counter[Members] = Counter()
        for set_id, each in sets.items():
            repositories[each] += counts.get(set_id, 0)
        members = place(roomy if len(roomy) >= self._factor else willing, online, repositories, self._factor)

        parallel = {set_id: counts.get(set_id, 0) for set_id, each in sets.items() if each == members}
        leaders = online.intersection(each.id for each in roomy)
        # A set that begins with a member down cannot raise its format level, and so would refuse Git LFS.
        if not parallel or (
            len(parallel) < limit
            and min(parallel.values()) >= REPOSITORIES_PER_SET
            and members <= leaders
            and adds_a_leader(members, sets.values(), leaders)
        ):
            return None, members
        return min(parallel, key=lambda set_id: (self._has_failed(set_id), parallel[set_id], set_id)), members

    def _has_failed(self, set_id: int) -> bool:
        """A set can lose its majority while a parallel one keeps it. A new set has only yet to gain one."""
        health = self._fleet.health_now(set_id)
        return not health.has_majority and bool(health.stopped or health.rolled_back)
