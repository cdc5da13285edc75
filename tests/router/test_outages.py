"""What users are told, and what goes on working, when storages or the database are gone."""

import asyncio
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from millpond.cluster.api.models import CreateToken
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.access import credential_cache
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credentials import AdminToken
from millpond.router.catalog.database import Database
from tests.harness.database import sql
from tests.harness.waiting import wait_for
from tests.router import wire

GRACE = 3


def readiness(router):
    reply = wire.send(router, "GET", "/readyz")
    return "ready" if reply.status == 200 else json.loads(reply.body)["error"]["message"]


def states(cluster):
    return {storage.name: storage.state for storage in cluster.client.list_storages()}


def at_once(**calls):
    """The result of each call."""
    with ThreadPoolExecutor(len(calls)) as pool:
        futures = {name: pool.submit(call) for name, call in calls.items()}
    return {name: future.result() for name, future in futures.items()}


@contextmanager
def database_outage(database_url, server):
    name, url = database_url.rpartition("/")[2], server.postgres.url()
    sql(url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    # A connection that was let in just before shows only by this lock until it is set up.
    entering = """
        SELECT FROM pg_locks JOIN pg_database ON oid = objid
        WHERE classid = 'pg_database'::regclass AND datname = $1
    """
    wait_for(lambda: not sql(url, entering, name), "connections to be set up or refused")
    sql(url, "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = $1", name)
    try:
        yield
    finally:
        sql(url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")


def test_without_a_majority_every_request_fails_and_names_who_is_down(new_cluster, work):
    cluster = new_cluster()
    repo, token = cluster.create(), wire.bearer(cluster.token)
    work.commit()
    for node in cluster.nodes[1:]:
        node.kill()
    wait_for(lambda: "node-2 and node-3 are down" in readiness(cluster.router), "the router to notice")
    wait_for(lambda: cluster.client.status().storage_sets[0].leader is None, "the survivor to notice")

    def post(service, body):
        return wire.send(cluster.router, "POST", f"/{repo.path}/git-{service}", body, token).body.decode()

    def api(*request):
        status, answer = cluster.request(*request)
        assert (status, answer["error"]["code"]) == (503, "unavailable")
        return answer["error"]["message"]

    told = at_once(
        push=lambda: work.try_git("push", repo.url, "main").stderr.decode(),
        fetch=lambda: work.try_git("fetch", repo.url).stderr.decode(),
        receive_pack=lambda: post("receive-pack", wire.push_body(work)),
        upload_pack=lambda: post("upload-pack", b"0000"),
        get=lambda: api("GET", repo.route),
        create=lambda: api("POST", "/repositories", {"path": "new"}),
        fork=lambda: api("POST", f"{repo.route}/forks", {"path": "fork"}),
        delete=lambda: api("DELETE", repo.route),
    )
    for name, text in told.items():
        assert "(node-2 and node-3 are down)" in text, name
    assert (
        f"remote: {repo.path} cannot take writes: 1 of its 3 storages is reachable "
        "(node-2 and node-3 are down). Nothing was changed; push again when one is back."
    ) in told["push"]
    assert "ng refs/heads/main unavailable" in told["receive_pack"]
    assert told["upload_pack"][4:].startswith("ERR ")
    assert cluster.sql("SELECT FROM intents") == []
    assert [(each.path, each.generation) for each in cluster.client.list_repositories()] == [
        (repo.path, None)
    ]
    assert cluster.client.status().state == "unavailable"

    cluster.nodes[1].start()
    work.git("push", repo.url, "main")
    assert repo.fork("fork").refs() == repo.refs()
    assert cluster.client.status().state == "degraded"
    assert repo.replicas()[2]["state"] == "offline"


def test_a_change_whose_outcome_is_unknown_says_so_and_is_finished_later(new_cluster):
    cluster = new_cluster()
    repo = cluster.create()
    with ThreadPoolExecutor(1) as pool, cluster.failpoint("intent-recorded") as failpoint:
        rename = pool.submit(cluster.request, "PATCH", repo.route, {"path": "renamed"})
        failpoint.wait_reached()
        # Frozen nodes still accept connections, so the router cannot know what they took in.
        for node in cluster.nodes:
            node.pause()
        failpoint.open()
        status, answer = rename.result()
    assert (status, answer["error"]["code"]) == (503, "outcome_unknown")
    assert "node-1, node-2 and node-3 are down" in answer["error"]["message"]
    assert "The outcome is unknown" in answer["error"]["message"]
    for node in cluster.nodes:
        node.resume()
    wait_for(lambda: not cluster.sql("SELECT FROM intents"), "the rename to be finished")
    assert repo.info()["path"] == "renamed"


def test_git_goes_on_through_a_database_outage(new_cluster, database_server, work):
    cluster = new_cluster(nodes=1)
    repo, public, commit = cluster.create(), cluster.create(visibility="public"), work.commit()
    used, unused = (wire.bearer(cluster.client.create_token(["*"], "read").token) for _ in range(2))

    def read(headers, path=repo.path):
        return wire.advertise(cluster.router, path, headers).status

    assert read(used) == 200
    with ThreadPoolExecutor(1) as pool, cluster.failpoint("intent-logged") as failpoint:
        interrupted = pool.submit(cluster.request, "POST", "/repositories", {"path": "interrupted"})
        failpoint.wait_reached()
        with database_outage(cluster.database_url, database_server):
            failpoint.open()
            work.git("push", repo.url, "main")
            assert repo.refs() == {"refs/heads/main": commit}
            assert (read(used), read(unused), read(unused, public.path)) == (200, 503, 200)
            assert interrupted.result()[1]["error"]["code"] == "outcome_unknown"

            status, answer = cluster.request("GET", repo.route)
            assert status == 503
            assert "the database cannot be reached" in answer["error"]["message"]
            assert "the database cannot be reached" in readiness(cluster.router)
            assert wire.send(cluster.router, "GET", "/healthz").status == 200
    wait_for(lambda: cluster.request("GET", "/repositories/interrupted")[0] == 200, "the create to finish")
    wait_for(lambda: read(used) == read(unused) == 200, "both tokens to be good")
    assert repo.refs() == {"refs/heads/main": commit}


def test_a_cluster_takes_repositories_as_soon_as_it_can_and_tells_why_not_before(new_cluster, work):
    cluster = new_cluster(nodes=2, router_settings={"replication_factor": 3})
    wait_for(lambda: "2 storages have registered" in readiness(cluster.router), "both nodes to register")
    status, answer = cluster.request("POST", "/repositories", {"path": "early"})
    assert status == 503
    assert "the replication factor is 3, but 2 storages have registered" in answer["error"]["message"]

    third = cluster.add_node()
    third.kill()
    wait_for(lambda: states(cluster)["node-3"] == "offline", "the router to notice")
    assert readiness(cluster.router) == "ready"
    repo = cluster.create("early")
    work.commit()
    work.git("push", repo.url, "main")

    # A wiped disk is a new storage: it is no replica of what the old one held, but it takes new repositories.
    shutil.rmtree(third.data_dir)
    # Within a second the router would repair the old set, by a move to the new storage.
    with cluster.failpoint("move-expected"):
        third.start()
        wait_for(lambda: states(cluster)["node-3"] == "online", "the new storage to register")
        assert [replica["state"] for replica in repo.replicas()][2] == "offline"
        assert len(cluster.create().settle()) == 3


def test_routes_and_tokens_are_honoured_without_the_database_for_the_grace_and_no_longer(
    new_cluster, database_server, work
):
    cluster = new_cluster(1, router_settings={"database_outage_grace": f"{GRACE}s"})
    reader = wire.bearer(cluster.client.create_token(["*"], "read").token)
    began, repo = time.monotonic(), cluster.create()
    # The admin token needs no database, and the metrics need no route.
    statuses = {
        "route": lambda: wire.advertise(cluster.router, repo.path, wire.bearer(cluster.token)).status,
        "token": lambda: wire.send(cluster.router, "GET", "/metrics", None, reader).status,
    }

    def lifetime(name):
        wait_for(lambda: statuses[name]() == 503, f"the {name} to expire")
        return time.monotonic() - began

    assert [status() for status in statuses.values()] == [200, 200]
    with database_outage(cluster.database_url, database_server), ThreadPoolExecutor(2) as pool:
        assert min(pool.map(lifetime, statuses)) > GRACE
        assert wire.advertise(cluster.router, repo.path, reader).status == 503
        assert b"remote: the database cannot be reached" in work.try_git("fetch", repo.url).stderr
    wait_for(lambda: all(status() == 200 for status in statuses.values()), "the database to be back")


async def test_a_token_in_use_is_honoured_by_a_request_that_is_the_first_to_meet_an_outage(
    database_url, database_server, tmp_path, monkeypatch
):
    # As after a stall of the router: the last look is old, and the next is yet to come.
    monkeypatch.setattr(credential_cache, "_FRESH_FOR", 0)
    async with Database.open(database_url) as database:
        cache = credential_cache.CredentialCache(database, outage_grace=600)
        tokens = Authenticator(AdminToken.load(tmp_path / "token"), ClusterSecret(b"s"), database, cache)
        token = (await tokens.create_token(CreateToken(repositories=["*"], access="read"))).token.encode()
        grant = await tokens.grant_for(token)
        with database_outage(database_url, database_server):
            watch = asyncio.create_task(cache.watch())
            try:
                assert (await tokens.grant_for(token)).actor == grant.actor
            finally:
                watch.cancel()
