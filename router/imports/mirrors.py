"""Syncs this router's share of the mirrors when they are due, and records how each sync of a mirror went."""

import asyncio
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta

import structlog

from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.runtime.daemon import Background
from millpond.router.catalog import job_specs, mirrors, repositories
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown, Database
from millpond.router.catalog.polling import poll
from millpond.router.imports.importer import Importer
from millpond.router.jobs.context import Cancelled, JobContext

log = structlog.get_logger()

ACTOR = "mirror"
"""The actor of the events that a scheduled sync causes."""

_BUG = "syncing mirrors ran into a bug"
_INTERVAL = 1.0
_JITTER = 0.1
_LONGEST_BACKOFF = timedelta(hours=6)
_LONGEST_ERROR = 1000
_FAULTS_NAMED = 20


def pause_after(sync_interval: timedelta, failures: int, chance: random.Random) -> timedelta:
    """It doubles with each failure in a row. The jitter spreads out mirrors that fell due together."""
    backoff = min(sync_interval * 2 ** min(failures, 16), _LONGEST_BACKOFF)
    return max(sync_interval, backoff) * chance.uniform(1 - _JITTER, 1 + _JITTER)


@dataclass
class MirrorSyncer:
    """`_running` has each sync that this router has claimed. None is a job, as they would fill the list."""

    database: Database
    importer: Importer
    owner: int
    concurrency: int
    background: Background
    _running: dict[mirrors.Claim, JobContext] = field(default_factory=dict)
    _wake: asyncio.Event = field(default_factory=asyncio.Event)
    _chance: random.Random = field(default_factory=random.Random)

    async def run(self) -> None:
        await poll(self._step, _INTERVAL, self._wake, on_bug=_BUG)

    async def sync(
        self, job: JobContext, request: job_specs.Sync, *, is_scheduled: bool = False
    ) -> models.Synced:
        """Any sync. For a mirror, the result is recorded and the next one is scheduled."""
        try:
            synced = await self.importer.sync(job, request, is_scheduled=is_scheduled)
        except (Cancelled, CatalogUnavailable, CommitUnknown):
            raise
        except MillpondError as error:
            # A URL that was only being tried says nothing about the mirror's own.
            if request.origin is None:
                await self._record(request.repository_id, error)
            raise
        await self._record(request.repository_id, synced)
        return synced

    async def _step(self) -> None:
        async with self.database.connection() as connection:
            for claim, job in list(self._running.items()):
                job.cancelling = not await mirrors.renew(connection, claim)
            if len(self._running) >= self.concurrency or not await mirrors.any_due(connection):
                return
            active = [claim.repository_id for claim in self._running]
            claims = await mirrors.claim(connection, self.owner, active, self.concurrency - len(active))
        for claim in claims:
            self._running[claim] = JobContext()
            self.background.spawn(self._serve(claim))

    async def _serve(self, claim: mirrors.Claim) -> None:
        try:
            with _logging_bugs(), suppress(CatalogUnavailable, CommitUnknown):
                await self._sync_if_mirror(claim.repository_id, self._running[claim])
                async with self.database.connection() as connection:
                    await mirrors.release(connection, claim)
                self._wake.set()
        finally:
            del self._running[claim]

    async def _sync_if_mirror(self, repository_id: int, job: JobContext) -> None:
        """The row may be out of date, so the log is asked first."""
        async with self.database.connection() as connection:
            if (row := await repositories.by_id(connection, repository_id)) is None:
                return await mirrors.remove(connection, repository_id)
        try:
            summary = (await self.importer.describer.summaries(row))[row.id]
        except (CatalogUnavailable, CommitUnknown):
            raise
        except MillpondError as error:
            return await self._record(repository_id, error)
        async with self.database.connection() as connection:
            await mirrors.follow(connection, summary)
        if summary.sync_interval is None:
            # A row from before its set accepted data loss has a later generation, and stays.
            return await self._record(repository_id, NotFound(f"{row.path} is no longer a mirror"))
        try:
            with suppress(MillpondError):
                await self.sync(job, job_specs.Sync(repository_id, ACTOR, None), is_scheduled=True)
        except Exception:
            await self._record(repository_id, MillpondError("internal error; see the router's log"))
            raise
        return None

    async def _record(self, repository_id: int, result: models.Synced | MillpondError) -> None:
        async with self.database.connection() as connection:
            if (row := (await mirrors.among(connection, [repository_id])).get(repository_id)) is None:
                return
            if isinstance(result, models.Synced):
                if notes := _notes_of(result):
                    log.warning("a mirror's sync has notes", repository=repository_id, notes=notes)
                pause = pause_after(row.sync_interval, 0, self._chance)
                await mirrors.note_success(connection, repository_id, len(result.left_out), notes, pause)
                return
            why = str(result)[:_LONGEST_ERROR]
            log.warning("cannot sync a mirror", repository=repository_id, why=why, failures=row.failures + 1)
            pause = pause_after(row.sync_interval, row.failures + 1, self._chance)
            await mirrors.note_failure(connection, repository_id, why, pause)


def _notes_of(synced: models.Synced) -> list[str]:
    """What no later sync will say again. Refs that are left out are tried, and reported, every time."""
    faults = [f"accepted object {each.object}: {each.fault}" for each in synced.faults]
    more = [f"accepted {len(faults) - _FAULTS_NAMED:,} more faults"] if len(faults) > _FAULTS_NAMED else []
    return [*synced.notes, *faults[:_FAULTS_NAMED], *more]


@contextmanager
def _logging_bugs() -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception(_BUG)
