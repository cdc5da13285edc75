"""Where an upgrade stands, and the steps that end it."""

import asyncio
from collections.abc import Callable

from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.rpc.messages import RouterInfo
from millpond.cluster.rpc.upgrades import RAISE_LEVEL, RaiseLevel
from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.catalog.database import Database
from millpond.router.catalog.session import sessions_of_older_routers
from millpond.router.fleet.fleet import Fleet
from millpond.schema import runner

_RESPONSE_TIMEOUT = 5.0


class Upgrade:
    """Raises the format levels of the sets, and shuts out older routers once none is running."""

    def __init__(self, database: Database, fleet: Fleet, lost_storages: Callable[[], set[str]]) -> None:
        """`lost_storages` gives the ids of the storages that no set waits for."""
        self._database = database
        self._fleet = fleet
        self._lost_storages = lost_storages

    def routers(self) -> list[RouterInfo]:
        """As the nodes see them, so that one that has lost the database is among them too."""
        statuses = filter(None, (node.status for node in self._fleet.nodes.values()))
        found = {self._fleet.router, *(router for status in statuses for router in status.routers)}
        return sorted(found, key=lambda router: (router.name, router.version or ""))

    async def raise_levels(self) -> list[str]:
        """Raise every set that can be. Return what keeps each of the others back."""
        return list(filter(None, await asyncio.gather(*map(self._raise, list(self._fleet.topology.sets)))))

    async def older_routers_can_start(self) -> bool:
        async with self._database.connection() as connection:
            return await runner.admits_older_routers(connection)

    async def exclude_older_routers(self) -> None:
        """Whatever an older router would fail to enforce may be switched on only after this has returned."""
        await self._fleet.poll_all()
        if obstacles := await self.older_routers():
            raise UpgradePending(obstacles[0])
        async with self._database.transaction() as transaction:
            await runner.exclude_older_routers(transaction)

    async def older_routers(self) -> list[str]:
        """With those that are frozen or cut off from the nodes, and so show only in the database."""
        if obstacles := self.router_obstacles():
            return obstacles
        async with self._database.connection() as connection:
            sessions = await sessions_of_older_routers(connection)
        return [
            f"a router of an older release is connected to the database, though no node hears from it; stop "
            f"it, or if its machine is gone, run SELECT pg_terminate_backend({pid}) in the database"
            for pid in sessions
        ]

    def router_obstacles(self) -> list[str]:
        """From what the nodes last reported."""
        if not any(node.status and node.status.version for node in self._fleet.nodes.values()):
            return ["no upgraded node is up to say which routers are running"]
        older = [each.name for each in self.routers() if each.format_level < FORMAT_LEVEL]
        return [f"a router of an older release is running at {', '.join(older)}"] if older else []

    def set_obstacles(self) -> list[str]:
        """From what the nodes last reported. A leader asks its members itself before it takes the step."""
        return list(filter(None, map(self._obstacle, self._fleet.topology.sets)))

    def _obstacle(self, set_id: int) -> str | None:
        members, nodes = self._fleet.topology.sets[set_id].members, self._fleet.nodes
        reports = [nodes[m.id].sets[set_id] for m in members if m.id in nodes and set_id in nodes[m.id].sets]
        if any(report.level >= FORMAT_LEVEL for report in reports):
            return None
        lost_storages, waits = self._lost_storages(), []
        for member in (each for each in members if each.id not in lost_storages):
            if (status := nodes[member.id].status) is None:
                waits.append(f"{member.name} (down)")
            elif status.format_level < FORMAT_LEVEL:
                waits.append(f"{member.name} (not upgraded yet)")
            elif (status.max_format_level or FORMAT_LEVEL) < FORMAT_LEVEL:
                waits.append(f"{member.name} (held back by its max_format_level)")
        awaited = ", ".join(waits) or "a leader"
        return f"storage set {set_id} is below format level {FORMAT_LEVEL}: it waits for {awaited}"

    async def _raise(self, set_id: int) -> str | None:
        leader = self._fleet.health_now(set_id).leader
        if leader and leader.status and leader.sets[set_id].level < leader.status.format_level:
            request, storage = RaiseLevel(set_id, frozenset(self._lost_storages())), leader.storage
            try:
                await self._fleet.rpc.call(storage.url, storage.id, RAISE_LEVEL, request, _RESPONSE_TIMEOUT)
            except MillpondError as error:
                return str(error)
            await leader.poll()
        return self._obstacle(set_id) if set_id in self._fleet.topology.sets else None
