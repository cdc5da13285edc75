"""Brings a database up to this release's schema.

A migration only adds, so routers of the previous release keep working, and can restart. But a router refuses
a database that records a version above its own. So a migration is first recorded under its negated version,
and under the real one only when older routers are to be kept out.
"""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple, TypeAlias

import asyncpg

_LOCK = int.from_bytes(b"millpond")
_FIRST_RELEASE = 6

_LOCK_TIMEOUT = "100ms"
"""A migration that waits for a table makes running routers queue behind it, and they may hold the next table
that it needs. With this timeout it rolls back and retries before PostgreSQL finds a deadlock."""
_RETRY_AFTER = 0.25
_RETRY_FOR = 60.0

_Connection: TypeAlias = (
    "asyncpg.Connection[asyncpg.Record] | asyncpg.pool.PoolConnectionProxy[asyncpg.Record]"
)


@dataclass(frozen=True)
class Migration:
    version: int
    name: str
    sql: str


class Versions(NamedTuple):
    applied: int
    required: int
    """A router that lacks this migration may not start."""


class SchemaTooNew(Exception):
    def __init__(self, found: int, known: int) -> None:
        super().__init__(f"its schema is at version {found}, but this release knows only up to {known}")


def bundled() -> list[Migration]:
    """The files `migrations/<version>_<name>.sql`, in order."""
    migrations = []
    for file in (resources.files("millpond.schema") / "migrations").iterdir():
        if file.name.endswith(".sql"):
            version, _, name = file.name.removesuffix(".sql").partition("_")
            migrations.append(Migration(int(version), name, file.read_text(encoding="utf-8")))
    return sorted(migrations, key=lambda migration: migration.version)


async def migrate(
    connection: "asyncpg.Connection[asyncpg.Record]", migrations: Sequence[Migration] | None = None
) -> list[Migration]:
    """Apply the missing migrations in one transaction, and return them. Concurrent callers take turns."""
    migrations = bundled() if migrations is None else migrations
    deadline = time.monotonic() + _RETRY_FOR
    while True:
        try:
            return await _apply_missing(connection, migrations)
        except (asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
            if time.monotonic() > deadline:
                raise asyncpg.LockNotAvailableError(
                    f"another session, such as a pg_dump, has kept its tables in use for {_RETRY_FOR:.0f} s; "
                    "start this router again when that has ended"
                ) from None
        await asyncio.sleep(_RETRY_AFTER)


async def _apply_missing(
    connection: "asyncpg.Connection[asyncpg.Record]", migrations: Sequence[Migration]
) -> list[Migration]:
    # At a stricter level, whoever waited for the lock would not see what the other did.
    async with connection.transaction(isolation="read_committed"):
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        await connection.execute(
            """
            CREATE TABLE IF NOT EXISTS schema_migrations (
                version integer PRIMARY KEY,
                name text NOT NULL,
                applied_at timestamptz NOT NULL DEFAULT now()
            )
            """
        )
        applied, required = await versions(connection)
        if required > migrations[-1].version:
            raise SchemaTooNew(required, migrations[-1].version)
        missing = [migration for migration in migrations if migration.version > applied]
        await connection.execute(f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'")
        for migration in missing:
            await connection.execute(migration.sql)
            await connection.execute(
                "INSERT INTO schema_migrations (version, name) VALUES ($1, $2)",
                migration.version if migration.version <= _FIRST_RELEASE else -migration.version,
                migration.name,
            )
    return missing


async def versions(connection: _Connection) -> Versions:
    recorded = [version for (version,) in await connection.fetch("SELECT version FROM schema_migrations")]
    return Versions(max(map(abs, recorded), default=0), max(recorded, default=0))


async def admits_older_routers(connection: _Connection) -> bool:
    return (await versions(connection)).required < bundled()[-1].version


async def admits_first_release(connection: _Connection) -> bool:
    return (await versions(connection)).required <= _FIRST_RELEASE


async def began_on_first_release(connection: _Connection) -> bool:
    """A later release applies the first migration and its own in one transaction, and so at one time."""
    query = "SELECT count(DISTINCT applied_at) > 1 FROM schema_migrations WHERE abs(version) IN (1, $1)"
    return bool(await connection.fetchval(query, _FIRST_RELEASE + 1))


async def exclude_older_routers(connection: _Connection) -> None:
    """From now on a router starts only if it has all of this release's migrations."""
    query = "UPDATE schema_migrations SET version = -version WHERE -version BETWEEN 1 AND $1"
    await connection.execute(query, bundled()[-1].version)
