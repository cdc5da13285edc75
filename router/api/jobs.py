"""The endpoints under /jobs."""

from millpond.cluster.api import models
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, NotFound
from millpond.router.catalog import jobs
from millpond.router.catalog.database import Connection, Database
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_OF_ONE_REPOSITORY = ("verify", "join", "sync", "hydrate")
"""The kinds that the admin of a repository can start, and so may follow."""


class JobApi:
    """A job that the caller could not have started is reported as missing."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/jobs",
                name="list_jobs",
                summary="List the jobs, newest first",
                handler=self._list,
                needs="cluster",
                response=models.Page[models.Job],
                paged=True,
            ),
            Endpoint(
                "GET",
                "/jobs/{id}",
                name="get_job",
                summary="Show a job of a kind that the token could start",
                handler=self._get,
                needs="token",
                response=models.Job,
            ),
            Endpoint(
                "POST",
                "/jobs/{id}/cancel",
                name="cancel_job",
                summary="Stop such a job at its next safe point",
                handler=self._cancel,
                needs="token",
                response=models.Job,
            ),
        ]

    async def _list(self, call: ApiCall[None]) -> models.Page[models.Job]:
        paging = codec.Paging.of(call.request)
        async with self._database.connection() as connection:
            return paging.by_id(await jobs.before(connection, paging.last_id or MAX_ID, paging.limit + 1))

    async def _get(self, call: ApiCall[None]) -> models.Job:
        async with self._database.connection() as connection:
            return await _find(connection, call)

    async def _cancel(self, call: ApiCall[None]) -> models.Job:
        async with self._database.transaction() as transaction:
            await jobs.cancel(transaction, job_id=(await _find(transaction, call)).id)
            job = await _find(transaction, call)
        if job.state in ("done", "failed"):
            raise Conflict(f"job {job.id} cannot be cancelled: it is {job.state} already")
        return job


async def _find(connection: Connection, call: ApiCall[None]) -> models.Job:
    if (job_id := codec.number(call.parameter("id"), MAX_ID)) is None:
        raise NotFound(f"there is no job {quoted(call.parameter('id'))}")
    job, grant = await jobs.get(connection, job_id), call.grant
    if grant.allows_everywhere("admin") or (
        job.kind in _OF_ONE_REPOSITORY and grant.allows("admin", job.subject)
    ):
        return job
    raise NotFound(f"there is no job {job_id}")
