"""The routes under /jobs."""

from aiohttp import web

from millpond.cluster.errors import Conflict, NotFound
from millpond.router.api import codec, models
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.jobs import table
from millpond.router.paths import quoted


def accepted(job: models.Job) -> web.Response:
    response = codec.answer(job, 202)
    response.headers["Location"] = f"{models.PREFIX}/jobs/{job.id}"
    return response


class JobApi:
    def __init__(self, database: Database) -> None:
        self._database = database

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/jobs", self._list),
            web.get("/jobs/{id}", self._get),
            web.post("/jobs/{id}/cancel", self._cancel),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        paging = codec.Paging.of(request)
        async with self._database.connection() as connection:
            found = await table.before(connection, paging.last_id or MAX_ID, paging.limit + 1)
        shown = found[: paging.limit]
        return codec.answer(models.Page(shown, str(shown[-1].id) if len(found) > paging.limit else None))

    async def _get(self, request: web.Request) -> web.Response:
        async with self._database.connection() as connection:
            return codec.answer(await table.get(connection, _id_in(request)))

    async def _cancel(self, request: web.Request) -> web.Response:
        async with self._database.transaction() as transaction:
            await table.cancel(transaction, job_id=_id_in(request))
            job = await table.get(transaction, _id_in(request))
        if job.state in ("done", "failed"):
            raise Conflict(f"job {job.id} cannot be cancelled: it is {job.state} already")
        return codec.answer(job)


def _id_in(request: web.Request) -> int:
    if (job_id := codec.number(request.match_info["id"], MAX_ID)) is None:
        raise NotFound(f"there is no job {quoted(request.match_info['id'])}")
    return job_id
