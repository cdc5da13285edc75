import asyncio

import asyncpg
import pytest

from millpond.schema.runner import Migration, SchemaTooNew, bundled, migrate
from tests.harness.database import sql


async def run(url, migrations=None):
    connection = await asyncpg.connect(url)
    try:
        return await migrate(connection, migrations)
    finally:
        await connection.close()


def versions(url):
    return [row["version"] for row in sql(url, "SELECT version FROM schema_migrations ORDER BY version")]


def test_migrations_are_numbered_without_gaps():
    assert [each.version for each in bundled()] == list(range(1, len(bundled()) + 1))


async def test_of_routers_that_start_at_once_exactly_one_migrates(database_url):
    applied = await asyncio.gather(*(run(database_url) for _ in range(8)))
    assert sorted(applied, key=len) == [[]] * 7 + [bundled()]
    assert versions(database_url) == [each.version for each in bundled()]


async def test_an_upgrade_applies_only_what_is_new(database_url):
    await run(database_url)
    later = Migration(len(bundled()) + 1, "later", "CREATE TABLE later ()")
    assert await run(database_url, [*bundled(), later]) == [later]


async def test_an_upgrade_that_fails_changes_nothing(database_url):
    good, bad = Migration(2, "good", "CREATE TABLE good ()"), Migration(3, "bad", "SELECT 1 / 0")
    first = Migration(1, "first", "CREATE TABLE first ()")
    await run(database_url, [first])
    with pytest.raises(asyncpg.DivisionByZeroError):
        await run(database_url, [first, good, bad])
    assert versions(database_url) == [1]
    assert sql(database_url, "SELECT to_regclass('good')")[0][0] is None


async def test_a_schema_from_a_later_release_is_refused(database_url):
    await run(database_url, [*bundled(), Migration(9999, "future", "SELECT")])
    with pytest.raises(SchemaTooNew, match="version 9999"):
        await run(database_url)
