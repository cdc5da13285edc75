"""Names with slashes, through a proxy that decodes `%2F` and merges slashes."""

import json
import os
import subprocess
import sys
from urllib.parse import quote

import pytest

from millpond.client.client import Client
from millpond.cluster.errors import InvalidRequest, NotFound
from tests.proxies.servers import connect
from tests.router import wire

ROUTE_WORDS = ["forks", "replicas", "network", "refs", "webhooks/1", "commits/main", "events"]


@pytest.fixture(scope="module")
def decoding(proxies, cluster):
    return proxies.nginx(f"location /git/ {{ proxy_pass {cluster.url}/; }}") + "/git"


@pytest.fixture
def client(decoding, cluster):
    return Client(decoding, cluster.token)


@pytest.fixture
def curl(decoding, cluster):
    """A caller that knows only the documented URLs."""

    def call(method, route, body=None, base=decoding, headers=None):
        target = "/".join(["", *base.split("/")[3:], "api/v1/repositories", route])
        with connect(base) as connection:
            data = None if body is None else json.dumps(body)
            connection.request(method, target, data, wire.bearer(cluster.token) | (headers or {}))
            reply = wire.reply(connection)
        return reply.status, json.loads(reply.body or "null")

    return call


def escaped(path):
    return quote(path, safe="")


def test_the_client_tells_a_repository_from_a_route_of_its_parent(cluster, client):
    parent = cluster.create("proxied", visibility="public")
    parent.fork()
    for word in ROUTE_WORDS:
        made = client.create_repository(f"proxied/{word}")
        assert client.get_repository(made.path).id == made.id
        assert client.update_repository(made.path, read_only=True).id == made.id
        assert len(list(client.list_replicas(made.path))) == 3
        assert len(list(client.list_replicas(parent.path))) == 3
        client.delete_repository(made.path)
        for again in (client.get_repository, client.delete_repository):
            with pytest.raises(NotFound, match=made.path):
                again(made.path)
    assert len(client.get_network(parent.path).items) == 2


def test_a_revision_keeps_its_slashes(cluster, client, curl, work):
    repo, first, second = cluster.create(), work.commit("a/b", "text"), work.commit()
    work.git("push", repo.url, "main", "main:topic/commits/50%/ü#/refs", "main:topic/refs")
    browser = client.browser(repo.path)
    assert browser.commit("topic/commits/50%/ü#/refs").id == second
    assert browser.commit("refs/heads/topic/refs^").id == first
    assert browser.read("a/b", "topic/refs") == b"text"
    assert curl("GET", f"{escaped(repo.path)}/commits/topic%2Frefs")[1]["id"] == second
    assert curl("GET", f"{repo.id}/commits/topic%2Frefs")[1]["id"] == second


@pytest.mark.parametrize("name", ["/{}", "{}/", "x/../{}", "./{}"])
def test_a_name_that_the_proxy_tidies_up_names_no_other_repository(cluster, client, name):
    repo = cluster.create()
    with pytest.raises((NotFound, InvalidRequest)):
        client.delete_repository(name.format(repo.path))
    assert client.get_repository(repo.path).id == repo.id


def test_the_command_works(cluster, decoding):
    def millpond(*args):
        environment = os.environ | {"MILLPOND_URL": f"{decoding}/", "MILLPOND_TOKEN": cluster.token}
        return subprocess.check_output(
            [sys.executable, "-m", "millpond.cli", *args], env=environment, text=True
        )

    repo = cluster.create("command/forks")
    assert f"at {decoding}/command/forks/forks.git" in millpond(
        "repo", "fork", repo.path, "command/forks/forks"
    )


def test_plain_urls_work_where_they_can_mean_only_one_thing(cluster, curl):
    repo = cluster.create("plain/team/refs")
    route = escaped(repo.path)
    assert curl("GET", route)[1]["id"] == repo.id
    assert len(curl("GET", f"{route}/replicas")[1]["items"]) == 3
    assert curl("POST", f"{route}/forks", {"path": "plain/forks"})[0] == 201
    assert curl("PATCH", "plain%2Fforks", {"read_only": True})[1]["path"] == "plain/forks"
    assert curl("DELETE", "plain%2Fforks")[0] == 204
    status, answer = curl("GET", "plain%2Fmissing")
    assert (status, answer["error"]["message"]) == (404, "there is no repository 'plain/missing'")
    assert curl("GET", f"{repo.id}/forks")[0] == 405


@pytest.mark.parametrize("path", ["twofold", "two/fold"])
def test_a_plain_url_with_two_meanings_is_refused_until_it_is_marked(cluster, curl, path):
    parent, child = cluster.create(path, visibility="public"), cluster.create(f"{path}/network")
    parent.fork()
    for method in ("GET", "DELETE"):
        status, answer = curl(method, escaped(child.path))
        assert status == 400 and "write .git after" in answer["error"]["message"]
    assert len(curl("GET", f"{escaped(path)}.git/network")[1]["items"]) == 2
    # With no proxy, the URL means what it always has.
    assert len(curl("GET", f"{escaped(path)}/network", base=cluster.url)[1]["items"]) == 2
    assert curl("GET", escaped(child.path), base=cluster.url)[1]["id"] == child.id
    assert curl("DELETE", f"{escaped(child.path)}.git")[0] == 204
    assert len(parent.network()["items"]) == 2


def test_nothing_is_deleted_on_a_guess(cluster, curl):
    repo = cluster.create("guess/gone/network")
    assert curl("DELETE", "guess%2Fgone/network")[0] == 400
    assert curl("DELETE", "guess/network", base=cluster.url)[0] == 404
    assert repo.info()["path"] == repo.path


def test_the_header_cannot_name_another_route_than_the_url(cluster, curl):
    asked, other = cluster.create(), cluster.create()
    status, answer = curl("DELETE", str(asked.id), headers={"X-Millpond-Path": f"/api/v1{other.route}"})
    assert status == 400 and "X-Millpond-Path" in answer["error"]["message"]
    assert asked.info() and other.info()


def test_the_client_needs_nothing_new_of_a_router_that_gets_its_urls_unchanged(proxies, cluster):
    """A router of the last release ignores the header."""
    url = proxies.nginx(f'location / {{ proxy_pass {cluster.url}; proxy_set_header X-Millpond-Path ""; }}')
    client, repo = Client(url, cluster.token), cluster.create("unchanged/app/network")
    assert client.get_repository(repo.path).id == repo.id
    client.delete_repository(repo.path)
    assert cluster.request("GET", repo.route)[0] == 404
