"""What is wrong with the database is put down to the database."""

import asyncio

import asyncpg

from millpond.schema import runner
from tests.harness.database import sql
from tests.harness.waiting import wait_for
from tests.health.operating import dump, seeded


def test_a_restore_is_warned_of_until_it_is_acknowledged(new_cluster, operator_of, work):
    cluster = new_cluster(nodes=1)
    operator, restore = operator_of(cluster), dump(cluster.database_url)
    seeded(cluster, work)
    cluster.router.stop()
    restore()
    cluster.router.start()

    cause, remedy = operator.is_told_everywhere("database_restored", "healthy")
    assert "went back in time" in cause and "revoked" in remedy and "acknowledge-restore" in remedy
    assert operator.run("status").stdout.splitlines()[2].startswith("WARNING: the database went back")
    for daemon in cluster.daemons:
        assert ("warning", cause) in [(each["level"], each["message"]) for each in operator.doctor(daemon)]

    assert operator.run("acknowledge-restore").returncode == 0
    operator.wait_until_all_is_well()


def test_a_repository_that_its_log_lacks_makes_the_cluster_unavailable(new_cluster, operator_of, work):
    cluster = new_cluster(nodes=1)
    operator, repo = operator_of(cluster), seeded(cluster, work)
    cluster.sql(
        """
        WITH ghost AS (
            INSERT INTO repositories (
                repository_id, path, set_id, epoch, object_format, generation, visibility, default_branch
            )
            SELECT nextval('repository_ids'), 'acme/ghost', set_id, epoch, 'sha1', 1, 'private', 'main'
            FROM repositories WHERE repository_id = $1 RETURNING repository_id
        ), claimed AS (INSERT INTO path_claims SELECT 'acme/ghost', repository_id FROM ghost)
        INSERT INTO repository_assignments SELECT repository_id, 'node-1' FROM ghost
        """,
        repo.id,
    )
    _, remedy = operator.is_told_everywhere("database", "unavailable", "its log lacks acme/ghost")
    assert "millpond recover-catalog" in remedy

    cluster.api("POST", "/recover-catalog")
    operator.wait_until_all_is_well()


def test_the_doctor_blames_a_lost_database_and_not_the_nodes(new_cluster, operator_of, work):
    cluster = new_cluster(nodes=1)
    operator = operator_of(cluster)
    seeded(cluster, work)

    def problems(daemon=None):
        return [each for each in operator.doctor(daemon) if each["level"] == "problem"]

    cluster.sql("DROP SCHEMA public CASCADE")
    cluster.sql("CREATE SCHEMA public")
    cluster.expect_traceback("UndefinedTableError")
    assert [each["check"] for each in problems()] == ["database"]
    assert operator.metric("health", state="healthy") == 0

    cluster.router.kill()
    cluster.router.start()
    operator.is_told_everywhere("database", "unavailable", "never heard of storage set")
    for daemon in (None, *cluster.daemons):
        (problem,) = problems(daemon)
        assert problem["check"] == "database" and "millpond recover-catalog" in problem["fix"]

    cluster.api("POST", "/recover-catalog")
    wait_for(lambda: cluster.client.status().state == "healthy", "a healthy cluster")
    shown = operator.run("doctor", "--config", cluster.router.config)
    assert shown.returncode == 0 and "the next start migrates" not in shown.stdout


def test_the_migration_applies_again_after_an_older_dump_was_restored_over_it(database_url):
    async def migrate(up_to=None):
        connection = await asyncpg.connect(database_url)
        try:
            return [each.version for each in await runner.migrate(connection, runner.bundled()[:up_to])]
        finally:
            await connection.close()

    asyncio.run(migrate(6))
    restore = dump(database_url)
    assert 8 in asyncio.run(migrate())
    restore()
    assert 8 in asyncio.run(migrate())
    assert sql(database_url, "SELECT protected_refs FROM repositories") == []
