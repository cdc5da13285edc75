"""With several hosts in `database_url`, a router uses the writable primary and no other."""

import asyncio
import shutil
from contextlib import ExitStack, closing

import pytest

from millpond.router.catalog.database import CatalogUnavailable, Database
from tests.database.servers import Server, SilentHost, address, with_hosts
from tests.database.steps import ask, doctor, port_in_use, present, refusal, until
from tests.harness.cluster import Cluster
from tests.harness.database import sql
from tests.harness.waiting import wait_for
from tests.router import wire

pytestmark = pytest.mark.slow


@pytest.fixture
def pair(tmp_path_factory, ports, database_server):
    folder = tmp_path_factory.mktemp("pair")
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)

        def standby_of(url, name):
            server = Server(folder / name, ports.claim(), url)
            stack.callback(server.stop)
            server.start()
            return server

        primary = standby_of(database_server.postgres.url(), "primary")
        primary.promote()
        yield primary, standby_of(primary.url, "standby")


def url_of(*servers):
    return with_hosts(servers[0].url, *(server.address for server in servers))


def test_a_router_waits_out_an_outage_beside_a_standby_and_follows_a_promotion(pair, tmp_path, ports):
    primary, standby = pair

    def readiness():
        answer = wire.send(cluster.router, "GET", "/readyz")
        return answer.status, answer.body.decode()

    def can_create():
        return cluster.request("POST", "/repositories", {"path": cluster.unused_path()})[0] == 201

    with closing(Cluster(tmp_path, url_of(primary, standby), ports)) as cluster:
        cluster.start(nodes=1)
        standby.catch_up_with(primary)
        primary.stop()
        wait_for(lambda: "it is a standby" in readiness()[1], "the router to refuse the standby")
        status, said = readiness()
        assert status == 503
        assert standby.address not in said
        wait_for(lambda: f"{standby.address} (it is a standby" in cluster.router.log_text(), "the log")

        primary.start()
        wait_for(can_create, "a write to the primary")

        standby.catch_up_with(primary)
        primary.demote()
        standby.promote()
        wait_for(can_create, "a write to the promoted standby")
        assert readiness()[0] == 200
        assert len(sql(standby.url, "SELECT FROM repositories")) >= 2


async def test_a_standby_is_passed_over_and_the_doctor_checks_every_host(pair, ports):
    primary, standby = pair
    assert await ask(url_of(standby, primary), "SELECT inet_server_port()") == primary.port
    assert await doctor(url_of(standby, primary)) == ""
    assert "it is a standby, and takes no writes; point database_url at" in await refusal(standby.url)

    absent = f"127.0.0.1:{ports.claim()}"
    said = await refusal(with_hosts(standby.url, standby.address, absent))
    assert f"(it is a standby, and takes no writes), {absent} (connection refused); start Postgre" in said
    said = await doctor(with_hosts(primary.url, primary.address, absent))
    assert said.startswith(f"warning: {absent} could not take over: connection refused")

    standby.promote()
    said = await doctor(url_of(primary, standby))
    assert said.startswith(f"problem: {standby.address} is a second server that takes writes")


async def test_an_idle_router_leaves_a_server_that_turns_read_only_and_takes_its_lock_along(pair):
    primary, standby = pair
    async with Database.open(url_of(primary, standby)) as database, present(database) as presence:
        standing = await database.connect()
        assert await port_in_use(database) == primary.port
        primary.make_read_only()
        await until(standing.is_closed, "the standing connections to be closed")
        with pytest.raises(CatalogUnavailable, match="it is read-only, and it is a standby"):
            async with database.connection():
                pass

        standby.promote()
        assert await port_in_use(database) == standby.port
        is_free = "SELECT pg_try_advisory_xact_lock_shared($1)"
        await until(presence.established.is_set, "the standing connection")
        await until(lambda: not sql(standby.url, is_free, presence.key)[0][0], "the lock")


async def test_one_refused_write_moves_the_whole_pool_and_it_does_not_go_back(pair):
    primary, standby = pair
    async with Database.open(url_of(primary, standby)) as database:
        async with database.connection(), database.connection(), database.connection():
            pass
        primary.make_read_only()
        standby.promote()
        with pytest.raises(CatalogUnavailable, match="read-only"):
            async with database.transaction() as transaction:
                await transaction.execute("DELETE FROM tokens")
        await until(lambda: primary.routers_sessions() == 0, "the pool to leave")
        assert await port_in_use(database) == standby.port

        sql(primary.url, "ALTER SYSTEM RESET default_transaction_read_only")
        primary.stop()
        primary.start()
        assert await (await database.connect()).fetchval("SELECT inet_server_port()") == standby.port


async def test_a_primary_that_goes_silent_is_left_even_by_callers_who_give_up_early(pair):
    primary, standby = pair
    async with Database.open(f"{url_of(primary, standby)}?connect_timeout=3") as database:
        standing = await database.connect()
        assert await port_in_use(database) == primary.port
        with primary.frozen():
            standby.promote()
            assert await port_in_use(database, timeout=1) == standby.port
            assert standing.is_closed()


async def test_a_silent_first_host_neither_starves_the_second_nor_is_waited_for_again(database_url):
    with closing(SilentHost()) as silent:
        url = with_hosts(database_url, silent.address, address(database_url))
        async with Database.open(url) as database:
            connections = await asyncio.gather(*(database.connect() for _ in range(3)))
            assert [await each.fetchval("SELECT 1") for each in connections] == [1, 1, 1]
        assert silent.callers() == 1


async def test_a_promotion_is_seen_through_poolers(pair, pooled):
    primary, standby = pair
    hosts = [address(pooled(server.url)) for server in (standby, primary)]
    async with Database.open(with_hosts(primary.url, *hosts)) as database:
        assert await port_in_use(database) == primary.port
        primary.demote()
        standby.promote()
        assert await port_in_use(database) == standby.port
