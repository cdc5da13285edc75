"""Runs this router's share of the jobs, and takes over those of routers that are gone.

A job that is taken over starts again from its request, so each looks to see what is left to do.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import structlog

from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.daemon import Background
from millpond.router.catalog import jobs
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown, Database
from millpond.router.catalog.job_specs import Request
from millpond.router.jobs.context import Cancelled, JobContext
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

INTERVAL = 0.3

Performer = Callable[[JobContext, Request], Awaitable[models.Response]]


@dataclass(frozen=True)
class _Running:
    claim: jobs.Claim
    run: JobContext
    task: asyncio.Task[None]


class Runner:
    def __init__(
        self,
        database: Database,
        owner: int,
        concurrency: int,
        perform: Performer,
        background: Background,
        monitor: CatalogMonitor,
    ) -> None:
        self._monitor = monitor
        self._database, self._owner, self._concurrency = database, owner, concurrency
        self._perform, self._background = perform, background
        self._running: dict[int, _Running] = {}
        self._wake = asyncio.Event()

    async def submit(self, request: Request, subject: str) -> models.Job:
        async with self._database.transaction() as transaction:
            job = await jobs.add(transaction, request, subject)
        self._wake.set()
        return job

    async def run(self) -> None:
        while True:
            self._wake.clear()
            try:
                with suppress(CatalogUnavailable):
                    await self._step()
            except Exception:
                log.exception("cannot look for jobs")
            with suppress(TimeoutError):
                async with asyncio.timeout(INTERVAL):
                    await self._wake.wait()

    async def _step(self) -> None:
        async with self._database.connection() as connection:
            for each in list(self._running.values()):
                cancelling = await jobs.report(connection, each.claim, each.run.progress())
                if cancelling is None:
                    each.task.cancel()
                each.run.cancelling = bool(cancelling)
            if not await jobs.any_open_besides(connection, self._running):
                return
        # In a database that has gone back, an open job may be one that ended long ago.
        await self._monitor.require_current()
        async with self._database.connection() as connection:
            claims = await jobs.claim(
                connection, self._owner, self._running, self._concurrency - len(self._running)
            )
        for claim in claims:
            run = JobContext(claim.job_id)
            run.cancelling = claim.cancelling
            self._running[claim.job_id] = _Running(
                claim, run, self._background.spawn(self._see_through(claim, run))
            )

    async def _see_through(self, claim: jobs.Claim, run: JobContext) -> None:
        about = log.bind(job=claim.job_id, kind=type(claim.request).__name__)
        about.info("starting a job" if claim.tenure == 1 else "taking over a job")
        state: models.JobState = "failed"
        result = failure = None
        try:
            try:
                state, result = "done", await self._perform(run, claim.request)
            except Cancelled:
                state = "cancelled"
            except (CatalogUnavailable, CommitUnknown):
                raise
            except MillpondError as error:
                failure = error.detail
            except Exception as error:
                about.exception("a job ran into a bug")
                failure = MillpondError(
                    f"internal error ({type(error).__name__}); see the router's log"
                ).detail
            run.step = ""
            async with self._database.connection() as connection:
                await jobs.end(connection, claim, state, run.progress(), result, failure)
            about.info(f"the job is {state}", **({"cause": failure.message} if failure else {}))
            self._wake.set()
        except (CatalogUnavailable, CommitUnknown):
            about.warning("the job will go on when the database is back")
        finally:
            del self._running[claim.job_id]
