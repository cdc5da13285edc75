"""The routes under /repositories."""

from msgspec import UNSET

from millpond.cluster.api import models, paths
from millpond.router.api.imports import ImportApi
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.monitoring.describe import Describer, present
from millpond.router.rest import codec
from millpond.router.rest.endpoint import Call, Endpoint


class RepositoryApi:
    def __init__(
        self,
        database: Database,
        changes: RepositoryService,
        describer: Describer,
        imports: ImportApi,
        max_path_length: int,
    ) -> None:
        self._database, self._changes, self._describer = database, changes, describer
        self._imports, self._max_path_length = imports, max_path_length

    def endpoints(self) -> list[Endpoint]:
        one, repository = "/repositories/{repo}", models.Repository
        return [
            Endpoint(
                "GET",
                "/repositories",
                "list_repositories",
                "List those that the token can read, by id",
                self._list,
                "token",
                models.Page[models.Repository],
                paged=True,
                query={"search": "Only paths that contain this, in any letter case."},
                catalog="current",
            ),
            Endpoint(
                "POST",
                "/repositories",
                "create_repository",
                "Create one, at a path that the token can write to. Importing needs admin access to `*`",
                self._create,
                "token",
                repository,
                models.CreateRepository,
                status=201,
                may_be_a_job=True,
                repeatable=True,
            ),
            Endpoint("GET", one, "get_repository", "Show one", self._get, "read", repository),
            Endpoint(
                "PATCH",
                one,
                "update_repository",
                "Rename one, or change its settings",
                self._update,
                "admin",
                repository,
                models.UpdateRepository,
                may_be_a_job=True,
            ),
            Endpoint("DELETE", one, "delete_repository", "Delete one. Its forks stay", self._delete, "admin"),
            Endpoint(
                "POST",
                f"{one}/forks",
                "fork_repository",
                "Fork one, to a path that the token can write to",
                self._fork,
                "read",
                repository,
                models.ForkRepository,
                status=201,
                may_be_a_job=True,
                repeatable=True,
            ),
            Endpoint(
                "GET",
                f"{one}/replicas",
                "list_replicas",
                "Show its state on each storage",
                self._replicas,
                "admin",
                models.Page[models.Replica],
                paged=True,
            ),
        ]

    async def _list(self, call: Call[None]) -> models.Page[models.Repository]:
        paging, grant = codec.Paging.of(call.request), call.grant
        last_id, search = paging.last_id, call.request.query.get("search", "")
        async with self._database.connection() as connection:
            found = await repositories.after(connection, last_id, paging.limit + 1, grant.patterns, search)
        page = paging.by_id(found)
        described = await self._describer.repositories(page.items)
        # The catalog may not know yet that one has turned private.
        return models.Page([each for each in described if grant.sees(each.path, each.visibility)], page.next)

    async def _create(self, call: Call[models.CreateRepository]) -> models.Repository | models.Job:
        self._require_writable(call, call.body.path)
        if (call.body.import_url, call.body.filter) != (None, None):
            return await self._imports.create(call)
        return present(*await self._changes.create(call.body, codec.repeat_mark(call)))

    async def _get(self, call: Call[None]) -> models.Repository:
        found = await self._describer.repository(call.repository)
        if not call.grant.sees(found.path, found.visibility):
            raise repositories.missing(paths.quoted(call.parameter("repo")))
        return found

    async def _update(self, call: Call[models.UpdateRepository]) -> models.Repository:
        request = call.body
        if request == models.UpdateRepository():
            return present(
                call.repository, (await self._describer.summaries(call.repository))[call.repository.id]
            )
        if request.path is not None:
            self._require_writable(call, request.path)
        if request.quota is not UNSET:
            call.grant.require_everywhere("admin")
        return present(*await self._changes.update(call.repository, request))

    async def _delete(self, call: Call[None]) -> None:
        await self._changes.delete(call.repository)

    async def _fork(self, call: Call[models.ForkRepository]) -> models.Repository:
        self._require_writable(call, call.body.path)
        if_public = not call.grant.allows("read", call.repository.path)
        return present(
            *await self._changes.fork(call.repository, call.body, if_public, codec.repeat_mark(call))
        )

    async def _replicas(self, call: Call[None]) -> models.Page[models.Replica]:
        paging = codec.Paging.of(call.request)
        return paging.by_name(
            {each.storage: each for each in await self._describer.replicas(call.repository)}
        )

    def _require_writable(self, call: Call[models.R], path: str) -> None:
        call.grant.require("write", paths.parse(path, self._max_path_length))
