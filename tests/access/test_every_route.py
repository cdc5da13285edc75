"""Walks the routes that the daemons really have, so that none is open by accident."""

import gzip
import re
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web

from millpond.cluster.config.settings import load
from millpond.node import daemon as node_daemon
from millpond.node.config import NodeConfig
from millpond.router import daemon as router_daemon
from millpond.router.config import RouterConfig
from tests.harness.issuer import Forge

OPEN_ON_A_ROUTER = {"/healthz", "/healthz/serving", "/readyz", "/api/v1/openapi.json"}
OPEN_ON_A_NODE = {"/healthz"}
# What a token gets that can read, and is scoped to nothing that exists, with a public repository at hand.
FOR_ANY_READER = {
    "get_ssh",
    "list_trash",
    "lfs_batch",
    "lfs_download",
    "lfs_locks",
    "create_trial_merge",
    *("list_repositories", "get_repository", "git_advertise", "git_fetch", "git_archive"),
    *("list_refs", "list_commits", "get_commit", "list_tree", "read_file", "compare", "download_archive"),
    *("read_commits", "read_files", "get_tag", "get_signature", "blame", "search", "search_paths"),
}

QUERIES = {
    "git_advertise": "service=git-upload-pack",
    "list_repositories": "limit=1000",
    "list_commits": "revision={}",
    "list_tree": "revision={}",
    "read_file": "revision={}&path=stamp",
    "compare": "head={}",
    "get_signature": "revision={}",
    "blame": "revision={}&path=stamp",
    "search": "revision={}&query=Format",
    "search_paths": "revision={}&query=stamp",
    "download_archive": "revision={}",
}
"""What a route needs in order to answer, with a place for a revision."""


@pytest.fixture
def routes_of(cluster, database_url, ports, tmp_path, monkeypatch):
    """Starts a daemon in this process, only to read its table of routes."""
    apps, runner = [], web.AppRunner
    monkeypatch.setattr(web, "AppRunner", lambda app, **options: apps.append(app) or runner(app, **options))
    secrets = cluster.directory.cluster_secret, cluster.directory.admin_token
    shared = f'listen = "127.0.0.1:{ports.claim()}"\ncluster_secret_file = "{secrets[0]}"\n'
    own = {
        "router": f'database_url = "{database_url}"\nadmin_token_file = "{secrets[1]}"\n',
        "node": f'name = "walked"\ndata_dir = "data"\nrouters = ["http://127.0.0.1:{ports.claim()}"]\n',
    }

    async def routes(role):
        serve, kind = (
            (router_daemon.serve, RouterConfig) if role == "router" else (node_daemon.serve, NodeConfig)
        )
        (tmp_path / "config.toml").write_text(shared + own[role])
        async with serve(load(tmp_path / "config.toml", kind)):
            return [
                (route.method, route.resource.canonical, route.name) for route in apps[-1].router.routes()
            ]

    return routes


@asynccontextmanager
async def caller(daemon, token):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    async with aiohttp.ClientSession(daemon.url, headers=headers) as session:

        async def status(method, template, repo):
            target = re.sub(
                r"\{\w+\}", "1", template.replace("{repo}", str(repo.id)).replace("{path}", repo.path)
            )
            async with session.request(method, target + "?service=git-upload-pack") as response:
                return response.status

        yield status


STRANGERS = {
    "none": lambda _: None,
    "malformed": lambda _: "not-a-token",
    "unknown": lambda _: "mp_" + "0" * 48,
    "forged": lambda cluster: Forge(name=Forge().register(cluster).name).sign("admin"),
    "expired": lambda cluster: Forge().register(cluster).sign("admin", exp=1),
}


@pytest.mark.parametrize("stranger", STRANGERS)
async def test_a_router_is_closed_to_strangers(cluster, routes_of, stranger):
    repo, routes, token = cluster.create(), await routes_of("router"), STRANGERS[stranger](cluster)
    assert len(routes) > 30
    async with caller(cluster.router, token) as status:
        answered = {(path, name) for method, path, name in routes if await status(method, path, repo) != 401}
    # The dashboard's own files are the same for every cluster. What it shows comes through the API.
    assert {path for path, name in answered if not (name or "").startswith("dashboard")} == OPEN_ON_A_ROUTER


READERS = {
    "stored": lambda cluster: cluster.client.create_token(["nothing/*"], "read").token,
    "signed": lambda cluster: Forge().register(cluster).sign("read", "nothing/*"),
    "signed-beyond-its-issuer": lambda cluster: (
        Forge().register(cluster, "read", ["nothing/*"]).sign("admin")
    ),
}


@pytest.mark.parametrize("reader", READERS)
async def test_a_reader_can_only_read(cluster, routes_of, reader):
    repo = cluster.create(visibility="public")
    routes = [route for route in await routes_of("router") if route[1] not in OPEN_ON_A_ROUTER]
    async with caller(cluster.router, READERS[reader](cluster)) as status:
        let_in = {
            name for method, path, name in routes if await status(method, path, repo) not in (401, 403, 404)
        }
    # These two look at the path in the body, which this call does not have.
    let_in -= {"create_repository", "fork_repository"}
    assert {name for name in let_in if not name.startswith("dashboard")} == FOR_ANY_READER


@pytest.mark.parametrize("is_signed", [False, True], ids=["stored", "signed"])
async def test_no_route_shows_a_hidden_ref_to_anyone_but_an_admin(cluster, routes_of, work, is_signed):
    repo, name = cluster.create(), "unannounced-merger"
    work.commit(".gitattributes", "stamp export-subst\n")
    work.commit("stamp", "$Format:%D$\n")
    work.git("tag", "--annotate", "--message=A tag", name)
    work.git("tag", "--annotate", "--message=A tag", "v1")
    work.git("push", repo.url, "main", "v1", name, f"main:refs/heads/{name}")
    repo.update(hidden_refs=[name], protected_refs=[name], push_rules={"linear_history": [name]})
    routes = [(path, route) for method, path, route in await routes_of("router") if method == "GET"]

    async def showing(access):
        """The routes that name it unasked, and those that find it when asked."""
        token = (
            Forge().register(cluster).sign(access)
            if is_signed
            else cluster.client.create_token(["*"], access).token
        )
        naming, finding = set(), set()
        async with aiohttp.ClientSession(
            cluster.url, headers={"Authorization": f"Bearer {token}"}
        ) as session:

            async def get(template, route, revision):
                fields = {"repo": repo.id, "path": repo.path, "revision": revision}
                target = re.sub(r"\{(\w+)\}", lambda found: str(fields.get(found[1], 1)), template)
                async with session.get(f"{target}?{QUERIES.get(route, '').format(revision)}") as response:
                    body = await response.read()
                    return response.status, gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body

            for template, route in routes:
                status, body = await get(template, route, "v1" if route == "get_tag" else "main")
                naming |= {route} if name.encode() in body else set()
                if "{revision}" in template or "{}" in QUERIES.get(route, ""):
                    assert status == 200, (route, body)
                    finding |= {route} if (await get(template, route, name))[0] != 404 else set()
        return naming, finding

    assert await showing("write") == (set(), set())
    naming, finding = await showing("admin")
    assert naming == {"list_refs", "list_events", "get_repository", "list_repositories", "list_audit_records"}
    assert finding == {"get_commit", "get_tag", *QUERIES} - {"git_advertise", "list_repositories"}


async def test_a_node_is_closed_even_to_the_admin_token(cluster, routes_of):
    repo, routes = cluster.create(), await routes_of("node")
    assert len(routes) > 25
    async with caller(cluster.nodes[0], cluster.token) as status:
        answered = {path for method, path, _ in routes if await status(method, path, repo) != 401}
    # These prove themselves after they have become WebSockets, as test_peers.py and test_channels.py show.
    assert answered == {*OPEN_ON_A_NODE, "/v1/raft", "/v1/calls"}
