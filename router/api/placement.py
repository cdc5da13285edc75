"""The endpoints that change where things are stored. Each refuses at once what could only fail later."""

from dataclasses import dataclass

from millpond.cluster.api import models
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound, StorageFull, Unavailable
from millpond.cluster.rpc.messages import Storage
from millpond.router.api.status import StatusApi
from millpond.router.catalog import decommission, job_specs, jobs, storages
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.runner import JobRunner
from millpond.router.monitoring.describe import Describer
from millpond.router.moves.bulk import BulkMoves
from millpond.router.moves.quorum_loss import QuorumLoss
from millpond.router.moves.retirement import Retirement
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_MOST_STORAGES = 9


@dataclass(frozen=True)
class PlacementApi:
    """Long work is submitted as a job, and the response is that job."""

    database: Database
    fleet: Fleet
    describer: Describer
    status: StatusApi
    runner: JobRunner
    bulk_moves: BulkMoves
    retirement: Retirement
    quorum_loss: QuorumLoss
    monitor: CatalogMonitor

    def endpoints(self) -> list[Endpoint]:
        job = models.Job
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/move",
                name="move_repository",
                summary="Move its network, or it alone, to other storages",
                handler=self._move,
                needs="cluster",
                response=job,
                body=models.Move,
                status=202,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/verify",
                name="verify_repository",
                summary="Check every replica's bytes, and repair them",
                handler=self._verify,
                needs="admin",
                response=job,
                status=202,
            ),
            Endpoint(
                "POST",
                "/storages/{name}/drain",
                name="drain_storage",
                summary="Move everything off a storage",
                handler=self._drain,
                needs="cluster",
                response=job,
                status=202,
            ),
            Endpoint(
                "POST",
                "/storages/{name}/undrain",
                name="undrain_storage",
                summary="Let it take data again",
                handler=self._undrain,
                needs="cluster",
                response=models.Storage,
            ),
            Endpoint(
                "DELETE",
                "/storages/{name}",
                name="remove_storage",
                summary="Remove a storage that holds nothing",
                handler=self._remove,
                needs="cluster",
            ),
            Endpoint(
                "POST",
                "/rebalance",
                name="rebalance",
                summary="Even out disk use and parallel sets, or with `dry_run` show the plan",
                handler=self._rebalance,
                needs="cluster",
                response=models.Plan,
                body=models.Rebalance,
                may_be_a_job=True,
            ),
            Endpoint(
                "GET",
                "/dataloss",
                name="list_dataloss",
                summary="List the storage sets without a majority",
                handler=self._dataloss,
                needs="cluster",
                response=models.Page[models.Dataloss],
                paged=True,
            ),
            Endpoint(
                "POST",
                "/dataloss/{set}/accept",
                name="accept_dataloss",
                summary="Revive one from a survivor, giving up what that lacks",
                handler=self._accept_dataloss,
                needs="cluster",
                response=job,
                body=models.AcceptDataloss,
                status=202,
            ),
            Endpoint(
                "POST",
                "/recover-catalog",
                name="recover_catalog",
                summary="Rebuild the catalog from the nodes, taking their word where it is in doubt",
                handler=self._recover_catalog,
                needs="cluster",
                response=models.Recovered,
                catalog="any",
            ),
            Endpoint(
                "POST",
                "/acknowledge-restore",
                name="acknowledge_restore",
                summary="End the warning that the database has gone back in time",
                handler=self._acknowledge_restore,
                needs="cluster",
                catalog="any",
            ),
        ]

    async def _move(self, call: ApiCall[models.Move]) -> models.Job:
        request, row = call.body, call.repository
        if not 0 < len(set(request.storages)) == len(request.storages) <= _MOST_STORAGES:
            raise InvalidRequest(f"'storages' must name 1 to {_MOST_STORAGES} storages, each once")
        await self.fleet.poll_all()
        targets = [self._storage(name, InvalidRequest) for name in request.storages]
        size = sum(each.size for each in (await self.describer.summaries(row)).values())
        holders = (await self.fleet.health(row.set_id)).members
        for storage in [each for each in targets if each not in holders]:
            status = self.fleet.nodes[storage.id].status
            if status is None:
                raise Unavailable(f"{storage.name} is down, so nothing was moved")
            if storage.id in self.fleet.topology.draining:
                raise Conflict(f"{storage.name} is being drained; undrain it first")
            if status.room <= size:
                raise StorageFull(
                    f"{storage.name} is low on disk: it has room for {status.room} of {size} bytes"
                )
        ids = tuple(sorted(each.id for each in targets))
        return await self.runner.submit(job_specs.MoveRepository(row.id, ids, request.detach), row.path)

    async def _verify(self, call: ApiCall[None]) -> models.Job:
        return await self.runner.submit(job_specs.Verify(call.repository.id), call.repository.path)

    async def _drain(self, call: ApiCall[None]) -> models.Job:
        await self.fleet.poll_all()
        storage = self._storage(call.parameter("name"), NotFound)
        async with self.database.connection() as connection:
            counts = await storages.repository_counts(connection)
        spares = set(filter(self.fleet.is_open, self.fleet.nodes))
        for each in self.fleet.topology.sets.values():
            if (
                storage in each.members
                and counts.get(each.id)
                and spares <= {member.id for member in each.members}
            ):
                raise Conflict(f"no other storage could take the place of {storage.name}; add a node first")
        async with self.database.transaction() as transaction:
            await decommission.set_draining(transaction, storage.id, True)
        await self.fleet.refresh()
        return await self.runner.submit(job_specs.Drain(storage.id), storage.name)

    async def _undrain(self, call: ApiCall[None]) -> models.Storage:
        storage = self._storage(call.parameter("name"), NotFound)
        async with self.database.transaction() as transaction:
            await jobs.cancel(transaction, key=job_specs.Drain(storage.id).key)
            await decommission.set_draining(transaction, storage.id, False)
        await self.fleet.refresh()
        return (await self.status.storages())[storage.name]

    async def _remove(self, call: ApiCall[None]) -> None:
        storage = self._storage(call.parameter("name"), NotFound)
        await self.retirement.retire_sets_of(storage.id)
        # Tells the node which sets to delete, while it is still polled.
        await self.fleet.poll_all()
        async with self.database.transaction() as transaction:
            await decommission.remove_storage(transaction, storage.id, storage.name)
        await self.fleet.refresh()

    async def _rebalance(self, call: ApiCall[models.Rebalance]) -> models.Plan | models.Job:
        if call.body.dry_run:
            return await self.bulk_moves.preview()
        return await self.runner.submit(job_specs.Rebalance(), "the cluster")

    async def _dataloss(self, call: ApiCall[None]) -> models.Page[models.Dataloss]:
        paging = codec.Paging.of(call.request)
        await self.fleet.poll_all()
        return paging.by_name({f"{each.storage_set:010}": each for each in await self.quorum_loss.stranded()})

    async def _accept_dataloss(self, call: ApiCall[models.AcceptDataloss]) -> models.Job:
        request, set_id = call.body, codec.number(call.parameter("set"), 2**31 - 1)
        if set_id is None:
            raise NotFound(f"there is no storage set {quoted(call.parameter('set'))}")
        await self.fleet.poll_all()
        survivor = await self.quorum_loss.check(set_id, request.storage)
        if not request.confirm:
            raise InvalidRequest(
                f"this gives up for good whatever {survivor.name} lacks; set 'confirm' to go ahead"
            )
        return await self.runner.submit(
            job_specs.AcceptDataloss(set_id, survivor.id), f"storage set {set_id}"
        )

    async def _recover_catalog(self, _: ApiCall[None]) -> models.Recovered:
        return await self.monitor.recover()

    async def _acknowledge_restore(self, _: ApiCall[None]) -> None:
        await self.monitor.acknowledge()

    def _storage(self, name: str, error: type[InvalidRequest | NotFound]) -> Storage:
        known = {each.name: each for each in self.fleet.topology.storages.values()}
        if name not in known:
            raise error(f"there is no storage {quoted(name)}; the storages are {', '.join(known)}")
        return known[name]
