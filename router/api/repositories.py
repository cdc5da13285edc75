"""The endpoints under /repositories."""

from functools import partial

from msgspec import UNSET
from msgspec.structs import replace

from millpond.cluster.api import models, paths
from millpond.cluster.git.ref_patterns import not_covered_by
from millpond.router.access.grants import Grant
from millpond.router.api.imports import ImportApi
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.lifecycle.trash import Trash
from millpond.router.monitoring.describe import Describer, present
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint, Parameter


class RepositoryApi:
    """To a caller that may not see a repository, it is missing rather than forbidden."""

    def __init__(
        self,
        database: Database,
        repository_service: RepositoryService,
        trash: Trash,
        describer: Describer,
        imports: ImportApi,
        max_path_length: int,
    ) -> None:
        self._database = database
        self._repository_service = repository_service
        self._trash = trash
        self._describer = describer
        self._imports, self._max_path_length = imports, max_path_length

    def endpoints(self) -> list[Endpoint]:
        one, repository = "/repositories/{repo}", models.Repository
        return [
            Endpoint(
                "GET",
                "/repositories",
                name="list_repositories",
                summary="List those that the token can read, by id",
                handler=self._list,
                needs="token",
                response=models.Page[models.Repository],
                paged=True,
                query={"search": "Only paths that contain this, in any letter case."},
                catalog="current",
            ),
            Endpoint(
                "POST",
                "/repositories",
                name="create_repository",
                summary=(
                    "Create one, at a path that the token can write to. Importing needs admin access to `*`"
                ),
                handler=self._create,
                needs="token",
                response=repository,
                body=models.CreateRepository,
                status=201,
                may_be_a_job=True,
                repeatable=True,
            ),
            Endpoint(
                "GET",
                one,
                name="get_repository",
                summary="Show one",
                handler=self._get,
                needs="read",
                response=repository,
            ),
            Endpoint(
                "PATCH",
                one,
                name="update_repository",
                summary="Rename one, or change its settings",
                handler=self._update,
                needs="admin",
                response=repository,
                body=models.UpdateRepository,
                may_be_a_job=True,
            ),
            Endpoint(
                "DELETE",
                one,
                name="delete_repository",
                summary="Delete one, into the trash. Its forks stay",
                handler=self._delete,
                needs="admin",
                query={"permanent": Parameter("Skip the trash.", choices=("true", "false"))},
            ),
            Endpoint(
                "POST",
                f"{one}/forks",
                name="fork_repository",
                summary="Fork one, to a path that the token can write to",
                handler=self._fork,
                needs="read",
                response=repository,
                body=models.ForkRepository,
                status=201,
                may_be_a_job=True,
                repeatable=True,
            ),
            Endpoint(
                "GET",
                f"{one}/replicas",
                name="list_replicas",
                summary="Show its state on each storage",
                handler=self._replicas,
                needs="admin",
                response=models.Page[models.Replica],
                paged=True,
            ),
        ]

    async def _list(self, call: ApiCall[None]) -> models.Page[models.Repository]:
        paging, grant = codec.Paging.of(call.request), call.grant
        last_id, search = paging.last_id, call.request.query.get("search", "")
        async with self._database.connection() as connection:
            found = await repositories.after(
                connection, last_id, paging.limit + 1, grant.patterns, grant.within, search
            )
        page = paging.by_id(found)
        described = await self._describer.repositories(page.items)
        # The catalog may not know yet that one has turned private.
        return models.Page(
            [_shown_to(grant, each) for each in described if grant.sees(each.path, each.visibility)],
            page.next,
        )

    async def _create(self, call: ApiCall[models.CreateRepository]) -> models.Repository | models.Job:
        self._require_writable(call, call.body.path)
        if (call.body.import_url, call.body.filter, call.body.sync_interval) != (None, None, None):
            return await self._imports.create(call)
        if call.body.accept_faults:
            call.grant.require("admin", paths.parse(call.body.path))
        made = await self._repository_service.create(call.body, codec.idempotency_hash(call))
        return _shown_to(call.grant, present(*made))

    async def _get(self, call: ApiCall[None]) -> models.Repository:
        found = await self._describer.repository(call.repository)
        if not call.grant.sees(found.path, found.visibility):
            raise repositories.missing(paths.quoted(call.parameter("repo")))
        return _shown_to(call.grant, found)

    async def _update(self, call: ApiCall[models.UpdateRepository]) -> models.Repository:
        request = call.body
        if request == models.UpdateRepository():
            return await self._describer.present(
                call.repository, (await self._describer.summaries(call.repository))[call.repository.id]
            )
        call.grant.require_every_ref()
        if request.path is not None:
            self._require_writable(call, request.path)
        if request.quota is not UNSET:
            call.grant.require_everywhere("admin")
        source = await self._imports.sync_source_for(call)
        updated = await self._repository_service.update(call.repository, request, source)
        if request.sync_url is not UNSET:
            await self._imports.forget_earlier_sources(call.repository.id)
        return await self._describer.present(*updated)

    async def _delete(self, call: ApiCall[None]) -> None:
        call.grant.require_every_ref()
        await self._trash.delete(call.repository, permanent=codec.flag(call.request, "permanent"))

    async def _fork(self, call: ApiCall[models.ForkRepository]) -> models.Repository:
        self._require_writable(call, call.body.path)
        if_public = not call.grant.allows("read", call.repository.path)
        made = await self._repository_service.fork(
            call.repository, call.body, if_public, codec.idempotency_hash(call)
        )
        return _shown_to(call.grant, present(*made))

    async def _replicas(self, call: ApiCall[None]) -> models.Page[models.Replica]:
        paging = codec.Paging.of(call.request)
        return paging.by_name(
            {each.storage: each for each in await self._describer.replicas(call.repository)}
        )

    def _require_writable(self, call: ApiCall[models.R], path: str) -> None:
        call.grant.require("write", paths.parse(path, self._max_path_length))


def _shown_to(grant: Grant, repository: models.Repository) -> models.Repository:
    """A pattern can be the very name that it hides."""
    if grant.allows("admin", repository.path):
        return repository
    visible, push_rules = partial(not_covered_by, tuple(repository.hidden_refs)), repository.push_rules
    if isinstance(push_rules.linear_history, list):
        push_rules = replace(push_rules, linear_history=visible(push_rules.linear_history))
    return replace(
        repository,
        protected_refs=visible(repository.protected_refs),
        reserved_refs=visible(repository.reserved_refs),
        push_rules=push_rules,
        hidden_refs=[],
        pre_receive=None,
    )
