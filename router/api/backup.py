"""The endpoints that `millpond backup`, `restore` and `import` use."""

import secrets
from dataclasses import dataclass

import msgspec
from aiohttp import web

from millpond.cluster.api import models, paths
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import trash
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import NO_RULES
from millpond.router.catalog import identity, job_specs, last_backup
from millpond.router.catalog.database import Database
from millpond.router.fleet.failover import READ
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.imports.intakes import Intakes, later_fields_of
from millpond.router.imports.leases import LeaseLocator, name_of
from millpond.router.jobs.runner import JobRunner
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class BackupApi:
    """Captures carry files out of the cluster, and intakes carry them in. For cluster admins only."""

    database: Database
    locator: Locator
    leases: LeaseLocator
    intakes: Intakes
    runner: JobRunner
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/identity",
                name="get_identity",
                summary="Tell this cluster from others",
                handler=self._identity,
                needs="cluster",
                response=models.Identity,
                catalog="whole",
            ),
            Endpoint(
                "POST",
                "/backups",
                name="report_backup",
                summary="Note that a complete backup has just been taken, for the metric of its age",
                handler=self._report,
                needs="cluster",
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/captures",
                name="capture_network",
                summary="Hold the files of a repository and its whole network as they are now",
                handler=self._capture,
                needs="cluster",
                response=models.Capture,
                status=201,
            ),
            Endpoint(
                "GET",
                "/captures/{id}/files/{digest}",
                name="read_captured_file",
                summary="Download a file of a capture",
                handler=self._read,
                needs="cluster",
                response=bytes,
                query={"offset": "The number of bytes to leave out."},
            ),
            Endpoint(
                "DELETE",
                "/captures/{id}",
                name="release_capture",
                summary="Let go of a capture's files",
                handler=self._release,
                needs="cluster",
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/intakes",
                name="begin_intake",
                summary="Make room for the files of a repository that is to be brought in",
                handler=self._begin,
                needs="cluster",
                response=models.Intake,
                body=models.BeginIntake,
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/intakes/{id}/offers",
                name="offer_files",
                summary="Ask which files and LFS objects need not be uploaded to an intake",
                handler=self._offer,
                needs="cluster",
                response=models.PresentFiles,
                body=models.OfferFiles,
                is_audited=False,
            ),
            Endpoint(
                "PUT",
                "/intakes/{id}/files/{digest}",
                name="send_file",
                summary="Upload a file to an intake",
                handler=self._write,
                needs="cluster",
                body=bytes,
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/intakes/{id}/repository",
                name="install_repository",
                summary="Check an intake's files, and make a new repository of them",
                handler=self._install,
                needs="cluster",
                response=models.Repository,
                body=models.InstallRepository,
                status=201,
                may_be_a_job=True,
            ),
            Endpoint(
                "POST",
                "/batches",
                name="install_batch",
                summary="Check the files of several small repositories, and make those repositories",
                handler=self._install_batch,
                needs="cluster",
                response=models.InstalledBatch,
                body=models.InstallBatch,
            ),
            Endpoint(
                "DELETE",
                "/intakes/{id}",
                name="release_intake",
                summary="Give up an intake",
                handler=self._release,
                needs="cluster",
                is_audited=False,
            ),
        ]

    async def _identity(self, _: ApiCall[None]) -> models.Identity:
        async with self.database.connection() as connection:
            return models.Identity(await identity.cluster_id(connection), takes_batches=True)

    async def _report(self, _: ApiCall[None]) -> None:
        async with self.database.connection() as connection:
            await last_backup.record(connection)

    async def _capture(self, call: ApiCall[None]) -> models.Capture:
        row = call.repository
        _, captured = await self.locator.ask(
            row,
            READ,
            calls.CAPTURE,
            lambda set_id: m.CaptureRequest(set_id, row.id, knows_lfs=True, knows_rules=True),
        )
        objects = {
            record.id: msgspec.structs.replace(Objects.of(record), lfs=captured.lfs.get(record.id, ()))
            for record in captured.records
        }
        pools = [
            models.CapturedPool(r.id, objects[r.id], r.visibility) for r in captured.records if r.is_pool
        ]
        members = [
            models.CapturedRepository(
                id=record.id,
                path=record.path,
                visibility=record.visibility,
                object_format=record.object_format,
                generation=record.generation,
                quota=record.quota or None,
                role=record.network.role if record.network else None,
                head=record.head,
                refs=captured.refs[record.id],
                objects=objects[record.id],
                origin=record.origin,
                protected_refs=list(record.protection.refs),
                read_only=record.protection.read_only,
                family=captured.families.get(record.id),
                blocked=list(captured.blocked.get(record.id, ())),
                format_level=captured.level,
                accept_faults=later.accept_faults,
                accepts_promised_faults=later.accepts_promised_faults,
                awaited_head=later.awaited_head,
                sync_interval=later.sync_interval or None,
                sync_source=later.sync_source,
                require_lfs_objects=record.id in captured.requiring_lfs_objects,
                rules=captured.rules.get(record.id, NO_RULES),
            )
            for record in captured.records
            if record.path and trash.is_live(record.path)
            for later in [captured.later_fields.get(record.id, m.MirrorLevelFields())]
        ]
        return models.Capture(name_of(captured.lease), next(iter(pools), None), members)

    async def _read(self, call: ApiCall[None]) -> web.StreamResponse:
        if (offset := codec.number(call.request.query.get("offset", "0"), 2**62)) is None:
            raise InvalidRequest("offset must be a number of bytes")
        return await self.leases.send_file(
            call.parameter("id"), call.parameter("digest"), offset, call.request
        )

    async def _release(self, call: ApiCall[None]) -> None:
        await self.leases.release(call.parameter("id"))

    async def _begin(self, call: ApiCall[models.BeginIntake]) -> models.Intake:
        return await self.intakes.begin(call.body)

    async def _offer(self, call: ApiCall[models.OfferFiles]) -> models.PresentFiles:
        return await self.intakes.offer(call.parameter("id"), call.body)

    async def _write(self, call: ApiCall[None]) -> None:
        await self.leases.receive_file(call.parameter("id"), call.parameter("digest"), call.request)

    async def _install_batch(self, call: ApiCall[models.InstallBatch]) -> models.InstalledBatch:
        return models.InstalledBatch(await self.intakes.install_batch(call.body))

    async def _install(self, call: ApiCall[models.InstallRepository]) -> models.Repository | models.Job:
        name, spec = call.parameter("id"), call.body
        if not spec.as_job:
            return await self.intakes.install(name, spec)
        self.intakes.require_valid(name, spec)
        # An older router could not read a job with the later fields.
        if (
            spec.is_restore
            or spec.require_lfs_objects
            or spec.rules != NO_RULES
            or later_fields_of(spec).needs_level
        ):
            await self.upgrade.exclude_older_routers()
        elif spec.awaited_head and await self.upgrade.older_routers():
            spec = msgspec.structs.replace(spec, awaited_head=None)
        request = job_specs.Import(secrets.token_hex(16), job_specs.FromIntake(name, spec))
        return await self.runner.submit(request, paths.parse(spec.path))
