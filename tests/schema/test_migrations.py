import asyncio
from contextlib import asynccontextmanager

import asyncpg
import pytest

from millpond.schema import runner
from millpond.schema.runner import Migration, SchemaTooNew, bundled, migrate
from tests.harness.database import sql
from tests.harness.waiting import wait_for

FIRST_RELEASE = bundled()[:6]


@asynccontextmanager
async def connected(url):
    connection = await asyncpg.connect(url)
    try:
        yield connection
    finally:
        await connection.close()


async def run(url, migrations=None):
    async with connected(url) as connection:
        return await migrate(connection, migrations)


def versions(url):
    return [row["version"] for row in sql(url, "SELECT version FROM schema_migrations ORDER BY abs(version)")]


def test_migrations_are_numbered_without_gaps():
    assert [each.version for each in bundled()] == list(range(1, len(bundled()) + 1))


async def test_of_routers_that_start_at_once_exactly_one_migrates(database_url):
    applied = await asyncio.gather(*(run(database_url) for _ in range(8)))
    assert sorted(applied, key=len) == [[]] * 7 + [bundled()]
    assert list(map(abs, versions(database_url))) == [each.version for each in bundled()]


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


async def test_an_older_router_can_start_until_it_is_excluded(database_url):
    await run(database_url)
    later = [each.version for each in bundled()[len(FIRST_RELEASE) :]]
    assert versions(database_url) == [1, 2, 3, 4, 5, 6, *(-version for version in later)]
    assert await run(database_url, FIRST_RELEASE) == []

    async with connected(database_url) as connection:
        assert await runner.admits_older_routers(connection)
        await runner.exclude_older_routers(connection)
        assert not await runner.admits_older_routers(connection)
    assert versions(database_url) == [each.version for each in bundled()]
    assert await run(database_url) == []
    with pytest.raises(SchemaTooNew, match=f"version {later[-1]}, but this release knows only up to 6"):
        await run(database_url, FIRST_RELEASE)


async def test_a_schema_from_a_later_release_is_refused_once_that_release_says_so(database_url, monkeypatch):
    future = [*bundled(), Migration(9999, "future", "SELECT")]
    await run(database_url, future)
    async with connected(database_url) as connection:
        await runner.exclude_older_routers(connection)
        assert await run(database_url) == []
        with monkeypatch.context() as patch:
            patch.setattr(runner, "bundled", lambda: future)
            await runner.exclude_older_routers(connection)
    with pytest.raises(SchemaTooNew, match="version 9999"):
        await run(database_url)


async def test_a_migration_gives_way_to_a_running_router_that_locks_in_another_order(
    database_url, database_server
):
    log = database_server.postgres.child.log
    earlier = len(log.read_text())
    await run(database_url, FIRST_RELEASE)
    waiting = "SELECT FROM pg_locks WHERE relation = 'storage_sets'::regclass AND NOT granted"
    async with connected(database_url) as router, router.transaction():
        await router.execute("SELECT FROM storage_sets FOR NO KEY UPDATE")
        migrating = asyncio.create_task(run(database_url))
        await asyncio.to_thread(wait_for, lambda: sql(database_url, waiting), "the migration to wait")
        await router.execute("SELECT FROM storages")
    assert await migrating == bundled()[len(FIRST_RELEASE) :]
    assert "deadlock detected" not in log.read_text()[earlier:]


async def test_a_migration_that_never_gets_its_tables_says_why_and_changes_nothing(database_url, monkeypatch):
    monkeypatch.setattr(runner, "_RETRY_FOR", 0)
    await run(database_url, FIRST_RELEASE)
    async with connected(database_url) as dump, dump.transaction():
        await dump.execute("LOCK TABLE storage_sets IN ACCESS SHARE MODE")
        with pytest.raises(asyncpg.LockNotAvailableError, match="such as a pg_dump"):
            await run(database_url)
    assert versions(database_url) == [1, 2, 3, 4, 5, 6]
