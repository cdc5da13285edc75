"""A router's long-lived connection, on which it hears of changes and shows that it is alive."""

import asyncio
import secrets
from contextlib import suppress

import asyncpg
import structlog

from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.catalog.database import OUTAGE, TIMEOUT, Connection, Database, cause_of
from millpond.router.catalog.database_faults import NoPrimary

log = structlog.get_logger()

PING_INTERVAL = 2.0
RECONNECT_INTERVAL = 0.5

_LEVEL_LOCKS = int.from_bytes(b"mill")
"""With a router's format level, it names a shared lock that its session holds. The first release has none."""


async def sessions_of_older_routers(connection: Connection) -> list[int]:
    """PostgreSQL's process ids for them. An idle session with a lock of one key is a router's session."""
    query = """
        SELECT pid FROM pg_stat_activity JOIN pg_locks USING (pid)
        WHERE datname = current_database() AND application_name = 'millpond-router' AND state = 'idle'
            AND locktype = 'advisory'
        GROUP BY pid
        HAVING bool_or(objsubid = 1) AND NOT bool_or(objsubid = 2 AND classid = $1 AND objid >= $2)
        ORDER BY pid
    """
    return [pid for (pid,) in await connection.fetch(query, _LEVEL_LOCKS, FORMAT_LEVEL)]


class CatalogSession:
    """Reconnects for ever. While connected, it listens for changes and holds the advisory lock `key`.

    Intents, jobs and webhooks name their owner by that key, so other routers can tell when the owner has
    died.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self.key = secrets.randbits(63)
        """PostgreSQL frees this lock the moment that the process dies."""
        self.topology_changed = asyncio.Event()
        self.established = asyncio.Event()

    async def run(self) -> None:
        last_cause = None
        while True:
            try:
                await self._stay_connected()
            except (*OUTAGE, asyncpg.PostgresError) as error:
                cause = error.by_host if isinstance(error, NoPrimary) else cause_of(error)
                if self.established.is_set():
                    log.warning("lost the database", cause=cause)
                elif cause != last_cause:
                    log.warning("cannot connect to the database", cause=cause)
                last_cause = cause
                self.established.clear()
            await asyncio.sleep(RECONNECT_INTERVAL)

    async def _stay_connected(self) -> None:
        connection = await self._database.connect()
        closed = asyncio.Event()
        try:
            connection.add_termination_listener(lambda _: closed.set())
            async with asyncio.timeout(TIMEOUT):
                await connection.add_listener("millpond_topology", lambda *_: self.topology_changed.set())
                await connection.execute("SELECT pg_advisory_lock_shared($1, $2)", _LEVEL_LOCKS, FORMAT_LEVEL)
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
