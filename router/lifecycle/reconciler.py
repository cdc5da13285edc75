"""The loop that renews the leases of this router's intents, and finishes intents that have no owner."""

import structlog

from millpond.cluster.errors import MillpondError, OutcomeUnknown
from millpond.cluster.runtime.daemon import Background
from millpond.router.catalog import intents
from millpond.router.catalog.database import Database
from millpond.router.catalog.polling import poll
from millpond.router.lifecycle.executor import Executor
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

INTERVAL = 0.5
MAX_RESUMED = 32


class Reconciler:
    """Works on at most MAX_RESUMED intents of other routers at a time."""

    def __init__(
        self, database: Database, executor: Executor, background: Background, monitor: CatalogMonitor
    ) -> None:
        self._monitor = monitor
        self._database = database
        self._executor = executor
        self._background = background
        self._resumed = 0

    async def run(self) -> None:
        await poll(self._step, INTERVAL, on_bug="cannot look for unfinished intents")

    async def _step(self) -> None:
        owner, active = self._executor.owner, self._executor.active
        async with self._database.connection() as connection:
            if active:
                await intents.renew(connection, owner, active)
            if not await intents.any_besides(connection, active):
                return
        # In a database that has gone back, an intent may be one that was finished long ago.
        await self._monitor.require_current()
        async with self._database.connection() as connection:
            orphans = await intents.take_over(connection, owner, active, MAX_RESUMED - self._resumed)
        for orphan in orphans:
            self._resumed += 1
            self._background.spawn(self._resume(orphan))

    async def _resume(self, orphan: intents.Orphan) -> None:
        intent = orphan.intent
        intent_log = log.bind(
            operation=intent.kind, repository=intent.repository_id, request=intent.request_id
        )
        intent_log.info(f"taking over an intent, because {orphan.reason}")
        try:
            await self._executor.resume(intent)
        except OutcomeUnknown as error:
            intent_log.warning("leaving the intent for another try", cause=str(error))
        except MillpondError as error:
            intent_log.info("undid the intent, because the log refused it", cause=str(error))
        else:
            intent_log.info("finished the intent")
        finally:
            self._resumed -= 1
