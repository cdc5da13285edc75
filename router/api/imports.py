"""The endpoints that start imports, and that update an imported repository from its source."""

import secrets
from dataclasses import dataclass

from msgspec import UNSET

from millpond.cluster.api import models, paths
from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.cluster.git import remotes
from millpond.cluster.git.refnames import branch_ref
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.records import Origin
from millpond.router.catalog import job_specs, jobs
from millpond.router.catalog.database import Database
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.imports.importer import Importer
from millpond.router.jobs.runner import JobRunner
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class ImportApi:
    """Credentials in a URL are encrypted with the cluster secret before a job stores them."""

    database: Database
    secret: ClusterSecret
    importer: Importer
    runner: JobRunner
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/sync",
                name="sync_repository",
                summary="Fetch what has changed at its origin",
                handler=self._sync,
                needs="admin",
                response=models.Job,
                body=models.Sync,
                status=202,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/hydrate",
                name="hydrate_repository",
                summary="Load all that a partial repository lacks, and make it an ordinary one",
                handler=self._hydrate,
                needs="admin",
                response=models.Job,
                status=202,
            ),
            Endpoint(
                "POST",
                "/intakes/{id}/catch-up",
                name="catch_up",
                summary="Check an intake's files, and update an imported repository from them",
                handler=self._catch_up,
                needs="cluster",
                response=models.Synced,
                body=models.CatchUp,
            ),
        ]

    async def create(self, call: ApiCall[models.CreateRepository]) -> models.Job:
        """Needs a cluster admin, because the nodes will call the URL from inside their network."""
        request = call.body
        if request.import_url is None and request.filter is None:
            raise InvalidRequest("sync_interval needs import_url, the origin to sync from")
        if request.import_url is None:
            raise InvalidRequest("filter needs import_url, the origin that the blobs are left at")
        call.grant.require_everywhere("admin")
        origin = self._origin(request.import_url, "import_url", request.filter)
        branch = None if request.default_branch is UNSET else request.default_branch
        if branch is not None:
            branch_ref(branch)
        path, mark = (
            paths.parse(request.path),
            (codec.idempotency_hash(call) or secrets.token_bytes(16)).hex(),
        )
        await self.importer.intakes.made_earlier(path, mark)
        if request.accept_faults or request.sync_interval:
            # An older router would take the job, and ignore these.
            await self.upgrade.exclude_older_routers()
        source = job_specs.FromUrl(
            path=path,
            visibility=request.visibility,
            origin=origin,
            default_branch=branch,
            object_format=request.object_format or None,
            accept_faults=request.accept_faults,
            sync_interval=request.sync_interval,
        )
        return await self.runner.submit(job_specs.Import(mark, source), path)

    async def sync_source_for(self, call: ApiCall[models.UpdateRepository]) -> Origin | None:
        """The source that a change of settings stores, if any. Only a cluster admin can choose one."""
        request, row = call.body, call.repository
        if isinstance(request.sync_url, str):
            call.grant.require_everywhere("admin")
            return self._origin(request.sync_url, "sync_url", None)
        if not request.sync_interval:
            return None
        if request.sync_url is None:
            raise InvalidRequest("a null sync_url stops the syncs, so it cannot go with a sync_interval")
        summary = (await self.importer.describer.summaries(row))[row.id]
        if summary.sync_url or (summary.origin and not summary.origin.inherited):
            return None
        call.grant.require_everywhere("admin")
        if summary.origin:
            return None
        async with self.database.connection() as connection:
            last = await jobs.last_origin_of(connection, row.id)
        return last and Origin(last.url, credentials=last.credentials)

    async def forget_earlier_sources(self, repository_id: int) -> None:
        """Or the next `sync_interval` could take up a URL that has been forgotten or replaced."""
        async with self.database.connection() as connection:
            await jobs.forget_origins_of(connection, repository_id)

    async def _sync(self, call: ApiCall[models.Sync]) -> models.Job:
        row, url = call.repository, call.body.url
        call.grant.require_every_ref()
        summary = (await self.importer.describer.summaries(row))[row.id]
        own = summary.origin
        if url is not None or (own and own.inherited):
            call.grant.require_everywhere("admin")
        if not (url is not None or own or summary.sync_url):
            raise Conflict(
                f"{row.path} is not partial and no mirror, so it has no origin; give a URL to sync from"
            )
        origin = None if url is None else self._origin(url, "url", None)
        return await self.runner.submit(job_specs.Sync(row.id, call.grant.actor, origin), row.path)

    async def _hydrate(self, call: ApiCall[None]) -> models.Job:
        return await self.runner.submit(job_specs.Hydrate(call.repository.id), call.repository.path)

    async def _catch_up(self, call: ApiCall[models.CatchUp]) -> models.Synced:
        return await self.importer.catch_up(call.parameter("id"), call.body, call.grant.actor)

    def _origin(self, url: str, field: str, spec: str | None) -> Origin:
        remote = remotes.parse_url(url, field)
        return Origin(
            remote.url,
            None if spec is None else remotes.parse_filter(spec),
            None if remote.credentials is None else sealing.seal(self.secret, remote.credentials),
        )
