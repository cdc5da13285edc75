"""A router's standing connection, through which it hears of changes and shows that it lives."""

import asyncio
import secrets
from contextlib import suppress

import asyncpg
import structlog

from millpond.router.catalog.database import OUTAGE, TIMEOUT, Database, cause_of
from millpond.router.catalog.database_faults import NoPrimary

log = structlog.get_logger()

PING_INTERVAL = 2.0
RECONNECT_INTERVAL = 0.5


class Presence:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.key = secrets.randbits(63)
        """Of an advisory lock. PostgreSQL frees it the moment that this process dies."""
        self.topology_changed = asyncio.Event()
        self.established = asyncio.Event()

    async def run(self) -> None:
        last_cause = None
        while True:
            try:
                await self._attend()
            except (*OUTAGE, asyncpg.PostgresError) as error:
                cause = error.by_host if isinstance(error, NoPrimary) else cause_of(error)
                if self.established.is_set():
                    log.warning("lost the database", cause=cause)
                elif cause != last_cause:
                    log.warning("cannot connect to the database", cause=cause)
                last_cause = cause
                self.established.clear()
            await asyncio.sleep(RECONNECT_INTERVAL)

    async def _attend(self) -> None:
        connection = await self._database.connect()
        closed = asyncio.Event()
        try:
            connection.add_termination_listener(lambda _: closed.set())
            async with asyncio.timeout(TIMEOUT):
                await connection.add_listener("millpond_topology", lambda *_: self.topology_changed.set())
            log.info("connected to the database", host=self._database.host)
            # Changes made while nobody listened are not announced again.
            self.topology_changed.set()
            locked = False
            while True:
                # A router that only reads would not notice otherwise.
                async with asyncio.timeout(TIMEOUT):
                    await self._database.require_writable(connection)
                # After a broken link the old session may hold the lock for a while yet.
                locked = await connection.fetchval(
                    "SELECT CASE WHEN $1 THEN true ELSE pg_try_advisory_lock($2) END",
                    locked,
                    self.key,
                    timeout=TIMEOUT,
                )
                self.established.set()
                with suppress(TimeoutError):
                    async with asyncio.timeout(PING_INTERVAL):
                        await closed.wait()
        finally:
            connection.terminate()
