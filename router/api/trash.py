"""The endpoints under /trash."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from millpond.cluster.api import models, paths
from millpond.cluster.state.trash import Trashed, known_as
from millpond.router.catalog import repositories
from millpond.router.catalog.repositories import MAX_ID, CatalogRow
from millpond.router.lifecycle.trash import Trash
from millpond.router.monitoring.describe import Describer
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class TrashApi:
    """A repository in the trash is there only for an admin of the path that it had."""

    trash: Trash
    describer: Describer
    max_path_length: int

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/trash",
                name="list_trash",
                summary="List the deleted repositories that the token has admin access to, by id",
                handler=self._list,
                needs="token",
                response=models.Page[models.TrashItem],
                paged=True,
                catalog="current",
            ),
            Endpoint(
                "GET",
                "/trash/{id}",
                name="get_trash_item",
                summary="Show a deleted repository",
                handler=self._get,
                needs="token",
                response=models.TrashItem,
                catalog="current",
            ),
            Endpoint(
                "POST",
                "/trash/{id}/restore",
                name="restore_from_trash",
                summary="Bring a deleted repository back, at a free path that the token can write to",
                handler=self._restore,
                needs="token",
                response=models.Repository,
                body=models.RestoreFromTrash,
            ),
            Endpoint(
                "DELETE",
                "/trash/{id}",
                name="remove_from_trash",
                summary="Remove a deleted repository for good",
                handler=self._remove,
                needs="token",
            ),
        ]

    async def _list(self, call: ApiCall[None]) -> models.Page[models.TrashItem]:
        paging, grant = codec.Paging.of(call.request), call.grant
        patterns = grant.patterns if grant.access == "admin" else ()
        async with self.trash.database.connection() as connection:
            found = await repositories.in_trash_after(
                connection, paging.last_id, paging.limit + 1, patterns, grant.within
            )
        return paging.by_id(list(map(_item, found)))

    async def _get(self, call: ApiCall[None]) -> models.TrashItem:
        return _item(await self._row(call))

    async def _restore(self, call: ApiCall[models.RestoreFromTrash]) -> models.Repository:
        row = await self._row(call)
        call.grant.require_every_ref()
        path = known_as(row.path)
        if call.body.path is not None:
            call.grant.require("write", path := paths.parse(call.body.path, self.max_path_length))
        return await self.describer.present(*await self.trash.repository_service.take_from_trash(row, path))

    async def _remove(self, call: ApiCall[None]) -> None:
        row = await self._row(call)
        call.grant.require_every_ref()
        await self.trash.repository_service.delete(row)

    async def _row(self, call: ApiCall[Any]) -> CatalogRow:
        if (repository_id := codec.number(call.parameter("id"), MAX_ID)) is None:
            raise repositories.missing_from_trash(f"with the id {paths.quoted(call.parameter('id'))}")
        row = await self.trash.row(repository_id)
        if not call.grant.allows("admin", known_as(row.path)):
            raise repositories.missing_from_trash(repository_id)
        return row


def _item(row: CatalogRow) -> models.TrashItem:
    trashed = Trashed.at(row.path)
    times = (datetime.fromtimestamp(each / 1000, UTC) for each in (trashed.deleted_at, trashed.expires_at))
    return models.TrashItem(row.id, trashed.former_path, row.visibility, *times)
