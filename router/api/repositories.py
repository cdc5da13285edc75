"""The routes under /repositories."""

from contextlib import suppress

from aiohttp import web

from millpond.cluster.errors import InvalidRequest
from millpond.router import paths
from millpond.router.api import codec, models
from millpond.router.api.inspector import Inspector, present
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import Listing
from millpond.router.lifecycle.changes import Changes


class RepositoryApi:
    def __init__(self, database: Database, changes: Changes, inspector: Inspector) -> None:
        self._database, self._changes, self._inspector = database, changes, inspector

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/repositories", self._list),
            web.post("/repositories", self._create),
            web.get("/repositories/{repo}", self._get),
            web.patch("/repositories/{repo}", self._update),
            web.delete("/repositories/{repo}", self._delete),
            web.post("/repositories/{repo}/forks", self._fork),
            web.get("/repositories/{repo}/replicas", self._replicas),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        paging = codec.Paging.of(request)
        last_id = paging.last_id
        async with self._database.connection() as connection:
            found = await repositories.after(connection, last_id, paging.limit + 1)
        shown = found[: paging.limit]
        cursor = str(shown[-1].id) if len(found) > paging.limit else None
        return codec.answer(models.Page(await self._inspector.repositories(shown), cursor))

    async def _create(self, request: web.Request) -> web.Response:
        wish = await codec.read(request, models.CreateRepository)
        return _created(present(*await self._changes.create(wish)))

    async def _get(self, request: web.Request) -> web.Response:
        return codec.answer(await self._inspector.repository(await self._find(request)))

    async def _update(self, request: web.Request) -> web.Response:
        wish = await codec.read(request, models.UpdateRepository)
        if wish == models.UpdateRepository():
            return await self._get(request)
        return codec.answer(present(*await self._changes.update(await self._find(request), wish)))

    async def _delete(self, request: web.Request) -> web.Response:
        await self._changes.delete(await self._find(request))
        return web.Response(status=204)

    async def _fork(self, request: web.Request) -> web.Response:
        wish = await codec.read(request, models.ForkRepository)
        return _created(present(*await self._changes.fork(await self._find(request), wish)))

    async def _replicas(self, request: web.Request) -> web.Response:
        paging = codec.Paging.of(request)
        replicas = await self._inspector.replicas(await self._find(request))
        return codec.answer(paging.by_name({replica.storage: replica for replica in replicas}))

    async def _find(self, request: web.Request) -> Listing:
        return await find(self._database, request.match_info["repo"])


async def find(database: Database, name: str) -> Listing:
    """By id or by path."""
    listing = None
    async with database.connection() as connection:
        if (repository_id := codec.number(name, repositories.MAX_ID)) is not None:
            listing = await repositories.by_id(connection, repository_id)
        else:
            with suppress(InvalidRequest):
                listing = await repositories.by_path(connection, paths.parse(name))
    if listing is None:
        raise repositories.missing(paths.quoted(name))
    return listing


def _created(repository: models.Repository) -> web.Response:
    response = codec.answer(repository, 201)
    response.headers["Location"] = f"{models.PREFIX}/repositories/{repository.id}"
    return response
