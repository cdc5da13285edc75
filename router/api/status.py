"""The endpoints that describe the cluster as a whole."""

from collections.abc import Mapping

from millpond.cluster.api import models
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.router.catalog import storages
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.versions import level_of_set, version_of
from millpond.router.monitoring.assessment import Assessment, Assessor, state_of, summarize
from millpond.router.monitoring.health_call import Health
from millpond.router.placement.allocator import Allocator
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_DATABASE_TIMEOUT = 2.0


class StatusApi:
    """Reports what the latest polls show, and does not call the nodes itself."""

    def __init__(
        self, database: Database, fleet: Fleet, allocator: Allocator, assessor: Assessor | None = None
    ) -> None:
        self._database, self._fleet = database, fleet
        self._assessor = assessor or Assessor(database, fleet, allocator)
        # Read at startup, since an upgrade replaces the files before it restarts the daemon.
        self._version = build_version()

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/storages",
                name="list_storages",
                summary="List the storages",
                handler=self._list_storages,
                needs="cluster",
                response=models.Page[models.Storage],
                paged=True,
            ),
            Endpoint(
                "GET",
                "/status",
                name="get_status",
                summary="Show the cluster's health",
                handler=self._status,
                needs="cluster",
                response=models.Status,
                catalog="any",
            ),
        ]

    async def storages(self) -> dict[str, models.Storage]:
        return {each.name: each for each in self._storages(await self._counts())}

    async def _list_storages(self, call: ApiCall[None]) -> models.Page[models.Storage]:
        return codec.Paging.of(call.request).by_name(await self.storages())

    async def on_health(self, _: Nothing) -> Health:
        return Health(tuple((await self._assessor.assess(_DATABASE_TIMEOUT)).problems))

    async def _status(self, _: ApiCall[None]) -> models.Status:
        found = await self._assessor.assess()
        if found.outage:
            raise found.outage
        return models.Status(
            version=self._version,
            state=state_of(found.problems),
            repositories=sum(found.counts.values()),
            storages=self._storages(found.counts),
            storage_sets=[self._set(set_id, found) for set_id in found.sets],
            problem=summarize(found.problems),
            problems=list(found.problems),
            format_level=FORMAT_LEVEL,
        )

    async def _counts(self) -> Mapping[int, int]:
        async with self._database.connection() as connection:
            return (await storages.repository_and_trash_counts(connection)).live

    def _storages(self, counts: Mapping[int, int]) -> list[models.Storage]:
        topology, found = self._fleet.topology, []
        for storage in topology.storages.values():
            node = self._fleet.nodes[storage.id]
            status, last = node.status, node.last_status
            sets = [each for each in topology.sets.values() if storage in each.members]
            state = "online" if status else "offline"
            if status and storage.id in topology.draining:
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
                    version=version_of(last) if last else None,
                    format_level=last.format_level if last else None,
                )
            )
        return found

    def _set(self, set_id: int, found: Assessment) -> models.StorageSet:
        health, problems = self._fleet.health_now(set_id), found.sets[set_id].problems
        return models.StorageSet(
            id=set_id,
            storages=[member.name for member in health.members],
            leader=health.leader.storage.name if health.leader else None,
            state=state_of(problems),
            repositories=found.counts.get(set_id, 0),
            problem=summarize(problems),
            format_level=level_of_set(self._fleet, set_id),
        )
