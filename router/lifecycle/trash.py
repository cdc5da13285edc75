"""Decides whether a deleted repository goes to the trash, and empties the trash of what is due."""

import time
from dataclasses import dataclass

import structlog

from millpond.cluster.errors import MillpondError, NotFound, Unavailable, UpgradePending
from millpond.cluster.state.trash import Trashed, known_as
from millpond.cluster.version import UNDO_LEVEL
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.polling import poll
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

_EVICT_EVERY = 0.5
_EXPIRE_EVERY = 60.0


@dataclass(frozen=True)
class Trash:
    """Every router empties it. An intent lets only one of them remove each repository."""

    database: Database
    fleet: Fleet
    repository_service: RepositoryService
    upgrade: Upgrade
    monitor: CatalogMonitor
    retention: float

    async def delete(self, row: CatalogRow, *, permanent: bool) -> None:
        if permanent or not self.retention:
            await self.repository_service.delete(row)
        elif obstacle := await self._obstacle(row):
            log.warning("deleting a repository without the trash", repository=row.path, why=obstacle)
            await self.repository_service.delete(row)
        else:
            now = _now()
            trashed = Trashed(now + round(self.retention * 1000), now, row.id, row.path)
            await self.repository_service.put_in_trash(row, trashed)

    async def row(self, repository_id: int) -> CatalogRow:
        async with self.database.connection() as connection:
            if found := await repositories.in_trash(connection, [repository_id]):
                return found[0]
        raise repositories.missing_from_trash(repository_id)

    async def expire_forever(self) -> None:
        interval = min(_EXPIRE_EVERY, max(1, self.retention / 10)) if self.retention else _EXPIRE_EVERY
        await poll(self._expire, interval, on_bug="cannot remove expired trash")

    async def evict_forever(self) -> None:
        await poll(self._evict, _EVICT_EVERY, on_bug="cannot make room for a node")

    async def _obstacle(self, row: CatalogRow) -> str | None:
        """An older router would list the trash. Shutting those out must not end a way back that is open."""
        if not await self.upgrade.older_routers_can_start():
            return None
        await self.fleet.poll_all()
        statuses = [node.status for node in self.fleet.nodes.values() if node.status]
        if not statuses:
            raise Unavailable(f"{row.path} cannot take writes: no node is up. Nothing was changed")
        for status in statuses:
            if min(status.format_level, status.max_format_level or UNDO_LEVEL) < UNDO_LEVEL:
                return f"{status.storage.name} is not upgraded yet, or is held back by its max_format_level"
        try:
            await self.upgrade.exclude_older_routers()
        except UpgradePending as error:
            return str(error)
        return None

    async def _expire(self) -> None:
        async with self.database.connection() as connection:
            expired = await repositories.expired_in_trash(connection, _now())
        for repository_id in expired:
            await self._remove(repository_id, None)

    async def _evict(self) -> None:
        for node in list(self.fleet.nodes.values()):
            for repository_id in node.status.evicts if node.status else ():
                await self._remove(repository_id, node.storage.name)

    async def _remove(self, repository_id: int, low_on_disk: str | None) -> None:
        """Since it was chosen, it may have been restored, and even deleted again."""
        try:
            # In a database that has gone back, it may be one that was restored long ago.
            await self.monitor.require_current()
            row = await self.row(repository_id)
            is_due = low_on_disk or Trashed.at(row.path).expires_at <= _now()
            if not (is_due and self.fleet.health_now(row.set_id).has_majority):
                return
            await self.repository_service.delete(row)
        except NotFound:
            return
        except MillpondError as error:
            log.warning("cannot remove a repository from the trash yet", id=repository_id, why=str(error))
        else:
            why = f"{low_on_disk} is low on disk" if low_on_disk else "it has expired"
            log.info("removed a repository from the trash", repository=known_as(row.path), id=row.id, why=why)


def _now() -> int:
    return time.time_ns() // 1_000_000
