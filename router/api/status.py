"""The routes that describe the cluster as a whole."""

from importlib import metadata

from millpond.cluster.errors import Unavailable
from millpond.router.api import codec, models
from millpond.router.api.endpoint import Call, Endpoint
from millpond.router.catalog import storages
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import State
from millpond.router.fleet.placer import Placer


class StatusApi:
    def __init__(self, database: Database, fleet: Fleet, placer: Placer) -> None:
        self._database, self._fleet, self._placer = database, fleet, placer
        self._version = metadata.version("millpond")

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/storages",
                "list_storages",
                "List the storages",
                self._list_storages,
                "cluster",
                models.Page[models.Storage],
                paged=True,
            ),
            Endpoint(
                "GET",
                "/status",
                "get_status",
                "Show the cluster's health",
                self._status,
                "cluster",
                models.Status,
            ),
        ]

    async def storages(self) -> dict[str, models.Storage]:
        return {each.name: each for each in self._storages(await self._counts())}

    async def _list_storages(self, call: Call[None]) -> models.Page[models.Storage]:
        return codec.Paging.of(call.request).by_name(await self.storages())

    async def _status(self, _: Call[None]) -> models.Status:
        counts = await self._counts()
        nodes, sets = self._storages(counts), self._sets(counts)
        return models.Status(self._version, self._state(nodes, sets), sum(counts.values()), nodes, sets)

    async def _counts(self) -> dict[int, int]:
        async with self._database.connection() as connection:
            return await storages.repository_counts(connection)

    def _storages(self, counts: dict[int, int]) -> list[models.Storage]:
        layout, found = self._fleet.layout, []
        for storage in layout.storages.values():
            status = self._fleet.nodes[storage.id].status
            sets = [each for each in layout.sets.values() if storage in each.members]
            state = "online" if status else "offline"
            if status and storage.id in layout.draining:
                state = "draining" if sets else "drained"
            found.append(
                models.Storage(
                    name=storage.name,
                    state=state,
                    repositories=sum(counts.get(each.id, 0) for each in sets),
                    bytes_used=status.bytes_used if status else None,
                    bytes_free=status.bytes_free if status else None,
                    zone=storage.zone,
                    low_on_disk=status is not None and not status.room,
                    bytes_saved=status.bytes_saved if status else None,
                )
            )
        return found

    def _sets(self, counts: dict[int, int]) -> list[models.StorageSet]:
        found = []
        for each in self._fleet.layout.sets.values():
            health = self._fleet.health_now(each.id)
            leader = health.leader.storage.name if health.leader else None
            names = [member.name for member in each.members]
            found.append(models.StorageSet(each.id, names, leader, health.state, counts.get(each.id, 0)))
        return found

    def _state(self, nodes: list[models.Storage], sets: list[models.StorageSet]) -> State:
        try:
            self._placer.check()
        except Unavailable:
            return "unavailable"
        in_use = {each.state for each in sets if each.repositories}
        if "unavailable" in in_use:
            return "unavailable"
        degraded = "degraded" in in_use or any(node.state == "offline" or node.low_on_disk for node in nodes)
        return "degraded" if degraded else "healthy"
