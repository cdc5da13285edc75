"""Runs this router's share of the jobs, and takes over those of routers that are gone.

A job that is taken over starts again from its request, so each looks to see what is left to do.
"""

import asyncio
import time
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
from millpond.router.catalog.polling import poll
from millpond.router.jobs.context import Cancelled, JobContext
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

INTERVAL = 0.5
_LONGEST_LOOK = 0.3
_FIRST_LOOK = 0.02

Performer = Callable[[JobContext, Request], Awaitable[models.Response]]


@dataclass(frozen=True)
class _Running:
    claim: jobs.Claim
    job: JobContext
    task: asyncio.Task[None]


class JobRunner:
    """`_running` has a task for each job that this router has claimed, and each step renews their leases.

    A task is cancelled when another router turns out to have taken its job over.
    """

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
        self._database = database
        self._owner = owner
        self._concurrency = concurrency
        self._perform, self._background = perform, background
        self._running: dict[int, _Running] = {}
        self._awaited: list[int] = []
        """The job of each request that is waiting for one."""
        self._wake = asyncio.Event()

    async def submit(self, request: Request, subject: str) -> models.Job:
        async with self._database.transaction() as transaction:
            job = await jobs.add(transaction, request, subject)
        self._wake.set()
        return job

    async def submit_and_wait(self, request: Request, subject: str, timeout: float) -> models.Job:
        """Starts the job ahead of the queue. Returns it when it has ended, or as it is after `timeout`."""
        began, job = time.monotonic(), await self.submit(request, subject)
        self._awaited.append(job.id)
        self._wake.set()
        try:
            while job.finished_at is None and (waited := time.monotonic() - began) < timeout:
                # Any router may have claimed it, so only the catalog knows.
                await asyncio.sleep(min(max(_FIRST_LOOK, waited / 10), _LONGEST_LOOK))
                with suppress(CatalogUnavailable):
                    async with self._database.connection() as connection:
                        job = await jobs.get(connection, job.id)
        finally:
            self._awaited.remove(job.id)
        return job

    async def run(self) -> None:
        await poll(self._step, INTERVAL, self._wake, on_bug="cannot look for jobs")

    async def _step(self) -> None:
        async with self._database.connection() as connection:
            for each in list(self._running.values()):
                cancelling = await jobs.report(connection, each.claim, each.job.progress())
                if cancelling is None:
                    each.task.cancel()
                each.job.cancelling = bool(cancelling)
            if not await jobs.any_open_besides(connection, self._running):
                return
        # In a database that has gone back, an open job may be one that ended long ago.
        await self._monitor.require_current()
        async with self._database.connection() as connection:
            claims = await jobs.claim(
                connection, self._owner, self._running, self._concurrency - len(self._running), self._awaited
            )
        for claim in claims:
            job = JobContext(claim.job_id)
            job.cancelling = claim.cancelling
            self._running[claim.job_id] = _Running(
                claim, job, self._background.spawn(self._run_job(claim, job))
            )

    async def _run_job(self, claim: jobs.Claim, job: JobContext) -> None:
        job_log = log.bind(job=claim.job_id, kind=type(claim.request).__name__)
        job_log.info("starting a job" if claim.tenure == 1 else "taking over a job")
        state: models.JobState = "failed"
        result = failure = None
        try:
            try:
                state, result = "done", await self._perform(job, claim.request)
            except Cancelled:
                state = "cancelled"
            except (CatalogUnavailable, CommitUnknown):
                raise
            except MillpondError as error:
                failure = error.detail
            except Exception as error:
                job_log.exception("a job ran into a bug")
                failure = MillpondError(
                    f"internal error ({type(error).__name__}); see the router's log"
                ).detail
            job.step = ""
            async with self._database.connection() as connection:
                await jobs.end(connection, claim, state, job.progress(), result, failure)
            job_log.info(f"the job is {state}", **({"cause": failure.message} if failure else {}))
            self._wake.set()
        except (CatalogUnavailable, CommitUnknown):
            job_log.warning("the job will go on when the database is back")
        finally:
            del self._running[claim.job_id]
