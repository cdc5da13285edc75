"""The database itself keeps a network's members and its pool on the same storages."""

import asyncio

import asyncpg
import pytest

from millpond.schema.runner import migrate

POOL, UPSTREAM, FORK, LONER, NEW = 1, 2, 3, 4, 5
HERE = ["a", "b", "c"]
MOVE = "UPDATE repository_assignments SET storage = 'd' WHERE storage = 'c' AND repository_id = ANY($1)"


async def add(db, id, storages=HERE, network=None, pool=False):
    await db.execute(
        """
        INSERT INTO repositories (
            repository_id, path, default_branch, network_id, role,
            set_id, object_format, generation, visibility
        )
        VALUES ($1, $2, $3, $4, $5, 1, 'sha1', 1, 'public')
        """,
        id,
        *((None, None) if pool else (f"repo-{id}", "main")),
        network,
        network and "read-only",
    )
    await db.execute("INSERT INTO repository_assignments SELECT $1, unnest($2::text[])", id, storages)


@pytest.fixture
async def db(database_url):
    db = await asyncpg.connect(database_url)
    await migrate(db)
    async with db.transaction():
        await db.execute("INSERT INTO storage_sets DEFAULT VALUES")
        await add(db, UPSTREAM, network=POOL)
        await add(db, FORK, network=POOL)
        await add(db, POOL, pool=True)
        await add(db, LONER, ["x", "y", "z"])
    yield db
    await db.close()


def refused():
    return pytest.raises(asyncpg.CheckViolationError, match="apart from its pool")


@pytest.mark.parametrize(
    "change",
    [
        f"UPDATE repository_assignments SET storage = 'd' WHERE storage = 'c' AND repository_id = {FORK}",
        f"UPDATE repository_assignments SET storage = 'd' WHERE storage = 'c' AND repository_id = {POOL}",
        f"UPDATE repository_assignments SET storage = 'd' WHERE storage = 'c' AND repository_id <> {FORK}",
        f"UPDATE repository_assignments SET repository_id = {LONER} WHERE repository_id = {FORK}",
        f"INSERT INTO repository_assignments VALUES ({FORK}, 'd')",
        f"INSERT INTO repository_assignments VALUES ({POOL}, 'd')",
        f"DELETE FROM repository_assignments WHERE repository_id = {FORK} AND storage = 'a'",
        f"DELETE FROM repository_assignments WHERE repository_id = {POOL}",
        f"UPDATE repositories SET network_id = {POOL}, role = 'read-only' WHERE repository_id = {LONER}",
    ],
)
async def test_a_change_that_splits_a_network_is_refused(db, change):
    with refused():
        await db.execute(change)


@pytest.mark.parametrize("storages", [[], ["a", "b"], ["a", "b", "d"]])
async def test_a_fork_elsewhere_is_refused(db, storages):
    with refused():
        async with db.transaction():
            await add(db, NEW, storages, network=POOL)


async def test_a_whole_network_moves_in_one_transaction(db):
    async with db.transaction():
        for id in (FORK, POOL, UPSTREAM):
            await db.execute(MOVE, [id])
    assert await db.fetchval("SELECT storages_of($1)", FORK) == ["a", "b", "d"]


async def test_a_pool_cannot_go_before_its_last_member(db):
    await db.execute("DELETE FROM repositories WHERE repository_id = $1", UPSTREAM)
    with pytest.raises(asyncpg.ForeignKeyViolationError):
        await db.execute("DELETE FROM repositories WHERE repository_id = $1", POOL)
    await db.execute("DELETE FROM repositories WHERE repository_id = ANY($1)", [POOL, FORK])
    assert await db.fetchval("SELECT repositories FROM storage_sets") == 1


@pytest.mark.parametrize("first", ["move", "fork"])
async def test_a_move_and_a_fork_that_race_cannot_both_commit(db, database_url, first):
    other = await asyncpg.connect(database_url)
    winner, loser = (db, other) if first == "move" else (other, db)
    await db.execute("BEGIN")
    await db.execute(MOVE, [POOL, UPSTREAM, FORK])
    await other.execute("BEGIN")
    await add(other, NEW, network=POOL)

    await winner.execute("SET CONSTRAINTS ALL IMMEDIATE")
    late = asyncio.create_task(loser.execute("COMMIT"))
    while not late.done() and not await winner.fetchval("SELECT count(*) FROM pg_locks WHERE NOT granted"):
        await asyncio.sleep(0.01)
    await winner.execute("COMMIT")
    with refused():
        await late
    await other.close()


async def test_checking_a_fork_reads_no_other_member(db):
    async with db.transaction():
        for id in range(100, 1100):
            await add(db, id, network=POOL)
    await db.execute("ANALYZE")
    rows_read = """
        SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables
        WHERE relname IN ('repositories', 'repository_assignments')
    """
    async with db.transaction():
        await add(db, NEW, network=POOL)
        before = await db.fetchval(rows_read)
        await db.execute("SET CONSTRAINTS ALL IMMEDIATE")
        assert 0 < await db.fetchval(rows_read) - before < 100
