"""PgBouncer works with its defaults, and a mode that cannot work is refused."""

import asyncio
from contextlib import AsyncExitStack

import asyncpg
import pytest

from millpond.router.catalog.database import Database
from millpond.schema.runner import bundled
from tests.database.servers import address, with_hosts
from tests.database.steps import ask, doctor, present, refusal, until
from tests.harness.database import sql


async def test_migrations_notifications_and_the_lock_pass_through(pooled, database_url):
    url = pooled(database_url)
    assert await doctor(url) == ""

    def is_free(key):
        return sql(database_url, "SELECT pg_try_advisory_xact_lock_shared($1)", key)[0][0]

    async with Database.open(url) as database, present(database) as presence:
        assert len(sql(database_url, "SELECT FROM schema_migrations")) == len(bundled())
        assert not is_free(presence.key)
        presence.topology_changed.clear()
        sql(database_url, "NOTIFY millpond_topology")
        await until(presence.topology_changed.is_set, "the notification")
    await until(lambda: is_free(presence.key), "the lock to be freed")


async def test_the_routers_settings_and_the_urls_reach_the_server(pooled, database_url):
    sql(database_url, "CREATE SCHEMA git")
    name = database_url.rpartition("/")[2]
    sql(database_url, f"ALTER DATABASE {name} SET default_transaction_isolation = serializable")
    url = f"{pooled(database_url)}?search_path=git&options=-c%20lock_timeout%3D7s"
    async with Database.open(url) as database, database.transaction() as transaction:
        assert await transaction.fetchval("SHOW transaction_isolation") == "read committed"
        assert await transaction.fetchval("SHOW idle_in_transaction_session_timeout") == "5s"
        assert await transaction.fetchval("SHOW lock_timeout") == "7s"
    assert sql(database_url, "SELECT FROM git.repositories") == []


async def test_two_busy_routers_and_the_doctor_fit_into_the_default_pool(pooled, database_url):
    url = pooled(database_url)

    async def work(database):
        async with database.connection(60) as connection:
            await connection.execute("SELECT pg_advisory_xact_lock_shared(1)")

    async with AsyncExitStack() as stack:
        routers = [await stack.enter_async_context(Database.open(url)) for _ in range(2)]
        blocker = await asyncpg.connect(database_url)
        stack.callback(blocker.terminate)
        await blocker.execute("SELECT pg_advisory_lock(1)")
        working = asyncio.gather(*(work(router) for router in routers for _ in range(12)))
        waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
        await until(lambda: len(sql(database_url, waiting)) >= 14, "both pools to fill")
        standing = [await router.connect() for router in routers for _ in range(2)]
        assert await doctor(url) == ""
        assert not any(each.is_closed() for each in standing)
        blocker.terminate()
        await working


@pytest.mark.parametrize(
    "settings",
    [
        {"pool_mode": "transaction"},
        {"pool_mode": "transaction", "server_round_robin": 1},
        {"pool_mode": "statement"},
    ],
    ids=["transaction", "round-robin", "statement"],
)
async def test_shared_sessions_are_refused_before_anything_is_written(pooled, database_url, settings):
    url = pooled(database_url, **settings)
    assert "set its pool_mode to session" in await refusal(url)

    others = [await asyncpg.connect(url) for _ in range(4)]
    await asyncio.gather(*(each.execute("SELECT pg_sleep(0.1)") for each in others))
    await asyncio.gather(*(each.close() for each in others))
    assert "set its pool_mode to session" in await refusal(url)
    assert sql(database_url, "SELECT to_regclass('schema_migrations')")[0][0] is None


async def test_a_pooler_and_its_server_are_not_taken_for_two_primaries(pooled, database_url):
    url = with_hosts(database_url, address(pooled(database_url)), address(database_url))
    assert await ask(url, "SELECT 1") == 1
    assert await doctor(url) == ""


async def test_a_poolers_refusal_of_the_password_has_its_remedy(pooled, database_url):
    said = await refusal(f"postgresql://millpond:hunter2@{address(pooled(database_url))}/postgres")
    assert "correct the user and password" in said
    assert "hunter2" not in said
