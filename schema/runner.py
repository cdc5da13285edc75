"""Brings a database up to this release's schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

import asyncpg

_LOCK = int.from_bytes(b"millpond")


@dataclass(frozen=True)
class Migration:
    version: int
    name: str
    sql: str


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
    """Apply all that are missing or none, and return them. Callers that race take turns."""
    migrations = bundled() if migrations is None else migrations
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
        current = await connection.fetchval("SELECT coalesce(max(version), 0) FROM schema_migrations")
        if current > migrations[-1].version:
            raise SchemaTooNew(current, migrations[-1].version)
        missing = [migration for migration in migrations if migration.version > current]
        for migration in missing:
            await connection.execute(migration.sql)
            await connection.execute(
                "INSERT INTO schema_migrations (version, name) VALUES ($1, $2)",
                migration.version,
                migration.name,
            )
    return missing
