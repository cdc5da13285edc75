"""Connections to PostgreSQL that fail quickly and clearly, and never show the password."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import TypeAlias

import asyncpg
import structlog

from millpond.cluster.errors import MillpondError, OutcomeUnknown, StartupError, Unavailable
from millpond.router.catalog import database_url
from millpond.router.catalog.connector import TIMEOUT as TIMEOUT
from millpond.router.catalog.connector import Connector, Session
from millpond.router.catalog.database_faults import NoPrimary, SchemaIncomplete
from millpond.router.catalog.database_faults import cause_of as cause_of
from millpond.schema.runner import SchemaTooNew, migrate

log = structlog.get_logger()

Connection: TypeAlias = "asyncpg.pool.PoolConnectionProxy[asyncpg.Record]"

POOL_SIZE = 10
POOL_SIZE_BEHIND_POOLER = 7
"""Two routers, with their other connections, and `millpond doctor` fit PgBouncer's default pool of 20."""

OUTAGE = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    asyncpg.InvalidTransactionStateError,
    asyncpg.ObjectNotInPrerequisiteStateError,
    asyncpg.TransactionRollbackError,
    asyncpg.UndefinedTableError,
    asyncpg.UndefinedColumnError,
)
"""What a database raises that is down, restarting, full, failing over or being restored."""

_CONCERNS_EVERY_SESSION = (asyncpg.ReadOnlySQLTransactionError, asyncpg.UndefinedTableError, SchemaIncomplete)


class CatalogUnavailable(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the database cannot be reached ({cause}); try again when it is back")


class CommitUnknown(OutcomeUnknown):
    def __init__(self) -> None:
        super().__init__(
            "the database was lost during a commit, so the outcome is unknown; check when it is back"
        )


class Database:
    """A pool of connections to the current primary. Any outage raises CatalogUnavailable."""

    def __init__(self, connector: Connector, pool: "asyncpg.Pool[asyncpg.Record]") -> None:
        self._connector, self._pool = connector, pool
        self._reached_at = time.monotonic()

    @classmethod
    @asynccontextmanager
    async def open(cls, url: str) -> AsyncIterator["Database"]:
        """Connect and migrate, or raise StartupError."""
        async with aclosing(Connector(database_url.parse(url))) as connector:
            await _prepare(connector)
            pool = await asyncpg.create_pool(
                min_size=0,
                max_size=POOL_SIZE_BEHIND_POOLER if connector.poolers else POOL_SIZE,
                connect=lambda *_, **__: _connect(connector),
                reset=_keep_session,
            )
            try:
                yield cls(connector, pool)
            finally:
                pool.terminate()

    @property
    def host(self) -> str:
        """The one in use, or last used, in a form that is safe to log."""
        return "..." if self._connector.url.is_ambiguous else str(self._connector.host)

    @property
    def silent_for(self) -> float:
        """Seconds since the database last answered."""
        return time.monotonic() - self._reached_at

    async def connect(self) -> Session:
        """A connection outside the pool, for state that lasts as long as a session.

        Like those in the pool, it is closed when its server is no longer the primary.
        """
        return await _connect(self._connector)

    async def require_writable(self, session: Session) -> None:
        """If its server has stopped taking writes, close every connection and raise one of OUTAGE."""
        await self._connector.require_writable(session)

    @asynccontextmanager
    async def connection(self, timeout: float = TIMEOUT) -> AsyncIterator[Connection]:
        try:
            async with asyncio.timeout(timeout), self._pool.acquire() as connection:
                try:
                    yield connection
                except asyncio.CancelledError:
                    # The pool would wait for the server to confirm, and the server may be what hangs.
                    with suppress(asyncpg.InterfaceError):  # It is closed already.
                        connection.terminate()
                    raise
        except OUTAGE as error:
            if isinstance(error, _CONCERNS_EVERY_SESSION):
                self._connector.disconnect()
            raise CatalogUnavailable(cause_of(error)) from error
        self._reached_at = time.monotonic()

    @asynccontextmanager
    async def transaction(self, timeout: float = TIMEOUT) -> AsyncIterator[Connection]:
        """Raises OutcomeUnknown if the database is lost during the commit itself."""
        committing = False
        try:
            async with self.connection(timeout) as connection:
                await connection.execute("BEGIN")
                try:
                    yield connection
                except (MillpondError, asyncpg.PostgresError):
                    await connection.execute("ROLLBACK")
                    raise
                committing = True
                await connection.execute("COMMIT")
        except CatalogUnavailable as error:
            if committing:
                raise CommitUnknown from error
            raise


async def require_schema(connection: "Connection | Session") -> None:
    """Raises while a restore is under way, since using the database then would corrupt it.

    A restore creates triggers and foreign keys last, in order of table, so those of `webhooks` mark its end.
    """
    query = """
        SELECT FROM pg_trigger JOIN pg_constraint ON conrelid = tgrelid AND contype = 'f'
        WHERE tgrelid = to_regclass('webhooks') AND tgname = 'note_change'
    """
    if not await connection.fetch(query):
        raise SchemaIncomplete


async def _connect(connector: Connector) -> Session:
    session = await connector.connect()
    try:
        async with asyncio.timeout(TIMEOUT):
            await require_schema(session)
    except BaseException:
        session.terminate()
        raise
    return session


async def _keep_session(_: object) -> None:
    """Pooled connections hold no session state, so resetting one would only cost a round trip."""


async def _prepare(connector: Connector) -> None:
    url = connector.url
    try:
        connection = await connector.connect()
    except NoPrimary as error:
        raise StartupError(f"cannot connect to {url}: {error.by_host}; {error.remedy}") from None
    try:
        for migration in await migrate(connection):
            log.info("migrated the database", version=migration.version, name=migration.name)
    except SchemaTooNew as error:
        raise StartupError(f"cannot use {url}: {error}; upgrade this router") from None
    except (*OUTAGE, asyncpg.PostgresError) as error:
        raise StartupError(f"cannot migrate {url}: {cause_of(error)}") from None
    finally:
        connection.terminate()
