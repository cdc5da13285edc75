"""How the dashboard's files are served. No browser is needed."""

from importlib import resources

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from millpond.cluster.api import paths
from millpond.cluster.errors import InvalidRequest
from millpond.router.dashboard import page

STATIC = resources.files("millpond.router.dashboard") / "static"


@pytest.fixture
async def client():
    app = web.Application()
    app.add_routes(page.http_handlers())
    async with TestClient(TestServer(app)) as client:
        yield client


async def test_every_file_is_served_as_it_is_and_under_a_strict_policy(client):
    files = {f"{page.ASSETS}/{file.name}": file for file in STATIC.iterdir()}
    files["/"] = files.pop(f"{page.ASSETS}/index.html")
    for url, file in files.items():
        response = await client.get(url)
        assert await response.read() == file.read_bytes()
        policy = dict(part.split(" ", 1) for part in response.headers["Content-Security-Policy"].split("; "))
        assert policy["default-src"] == policy["frame-ancestors"] == policy["form-action"] == "'none'"
        assert set(policy.values()) == {"'none'", "'self'", "'script'"}
        assert response.headers["X-Content-Type-Options"] == "nosniff"
        assert response.headers["Referrer-Policy"] == "no-referrer"


async def test_a_file_is_sent_again_only_if_it_has_changed(client):
    tag = (await client.get("/")).headers["ETag"]
    assert (await client.get("/", headers={"If-None-Match": tag})).status == 304
    assert (await client.get(f"{page.ASSETS}/main.js", headers={"If-None-Match": tag})).status == 200


@pytest.mark.parametrize("name", ["missing.js", "..%2Fpage.py", "%00"])
async def test_nothing_else_is_served(client, name):
    assert (await client.get(f"{page.ASSETS}/{name}")).status == 404


def test_no_repository_can_have_the_path_of_a_file():
    with pytest.raises(InvalidRequest):
        paths.parse(f"{page.ASSETS}/main.js".removeprefix("/"))
