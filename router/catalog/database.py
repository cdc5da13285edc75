"""Connections to PostgreSQL that fail quickly and clearly, and never show the password."""

import asyncio
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TypeAlias
from urllib.parse import urlsplit

import asyncpg
import structlog

from millpond.cluster.errors import MillpondError, OutcomeUnknown, StartupError, Unavailable
from millpond.schema.runner import SchemaTooNew, migrate

log = structlog.get_logger()

Connection: TypeAlias = "asyncpg.pool.PoolConnectionProxy[asyncpg.Record]"

TIMEOUT = 5.0
POOL_SIZE = 10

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
)
"""What a database that is down, restarting, full or failing over raises, as opposed to a bug of ours."""

_SETTINGS = {
    "application_name": "millpond-router",
    "default_transaction_isolation": "read committed",
    # A router that freezes must not keep its locks from the others.
    "idle_in_transaction_session_timeout": f"{TIMEOUT:.0f}s",
}


class CatalogUnavailable(Unavailable):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the database cannot be reached ({cause}); try again when it is back")


class CommitUnknown(OutcomeUnknown):
    def __init__(self) -> None:
        super().__init__(
            "the database was lost during a commit, so the outcome is unknown; check when it is back"
        )


class Database:
    def __init__(self, url: str, pool: "asyncpg.Pool[asyncpg.Record]") -> None:
        self._url, self._pool = url, pool
        self._reached_at = time.monotonic()

    @classmethod
    @asynccontextmanager
    async def open(cls, url: str) -> AsyncIterator["Database"]:
        """Connect and migrate, or raise StartupError."""
        await _prepare(url)
        pool = await asyncpg.create_pool(
            url, min_size=0, max_size=POOL_SIZE, reset=_keep_session, server_settings=_SETTINGS
        )
        try:
            yield cls(url, pool)
        finally:
            pool.terminate()

    @property
    def silent_for(self) -> float:
        """Seconds since the database last answered."""
        return time.monotonic() - self._reached_at

    async def connect(self) -> "asyncpg.Connection[asyncpg.Record]":
        """A connection outside the pool, for state that lasts as long as a session."""
        return await _connect(self._url)

    @asynccontextmanager
    async def connection(self, timeout: float = TIMEOUT) -> AsyncIterator[Connection]:
        try:
            async with asyncio.timeout(timeout), self._pool.acquire() as connection:
                try:
                    yield connection
                except asyncio.CancelledError:
                    # The pool would wait for the server to confirm, and the server may be what hangs.
                    connection.terminate()
                    raise
        except OUTAGE as error:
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


async def _keep_session(_: object) -> None:
    """Pooled connections hold no session state, so resetting one would only cost a round trip."""


async def _connect(url: str) -> "asyncpg.Connection[asyncpg.Record]":
    return await asyncpg.connect(url, timeout=TIMEOUT, server_settings=_SETTINGS)


async def _prepare(url: str) -> None:
    try:
        connection = await _connect(url)
    except (ValueError, IndexError, OverflowError):
        # The parser's own message may quote the password.
        raise StartupError(
            "database_url is not a URL such as postgresql://user:password@host:5432/millpond"
        ) from None
    except (*OUTAGE, asyncpg.PostgresError) as error:
        raise StartupError(f"cannot connect to {_describe(url)}: {cause_of(error)}") from None
    try:
        for migration in await migrate(connection):
            log.info("migrated the database", version=migration.version, name=migration.name)
    except SchemaTooNew as error:
        raise StartupError(f"cannot use {_describe(url)}: {error}; upgrade this router") from None
    except (*OUTAGE, asyncpg.PostgresError) as error:
        raise StartupError(f"cannot migrate {_describe(url)}: {cause_of(error)}") from None
    finally:
        connection.terminate()


def _describe(url: str) -> str:
    parts = urlsplit(url)
    if url.count("@") != parts.netloc.count("@"):
        # An unescaped character has spilled the password into the other parts.
        return "the database"
    return f"the database {parts.netloc.rpartition('@')[2]}{parts.path}"


def cause_of(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    if isinstance(error, asyncpg.InterfaceError | asyncpg.InternalClientError):
        return "the connection was lost"
    return str(error).partition("\n")[0]
