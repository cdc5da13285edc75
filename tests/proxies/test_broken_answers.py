"""nginx speaks HTTP/1.0 to a router by default, where the end of the connection is the end of the answer."""

import hashlib
import http.client
import io
import os
import socket
import zipfile
from contextlib import ExitStack, contextmanager

import pytest

from tests.harness.git import Work
from tests.proxies.servers import connect
from tests.router import wire

MIB = 1 << 20


@pytest.fixture(scope="module")
def large(lasting_cluster, tmp_path_factory):
    work, repo = Work.init(tmp_path_factory.mktemp("large")), lasting_cluster.create()
    work.git("config", "core.compression", "0")
    # More than the sockets on the way can hold: Linux lets the router's and nginx's receive 32 MiB each.
    work.commit("large", data := os.urandom(80 * MIB))
    work.git("push", repo.url, "main")
    repo.settle()
    return repo, data


@pytest.fixture(scope="module")
def nginx(proxies, lasting_cluster):
    # Or nginx would take the whole answer at once, and nothing could break off.
    return proxies.nginx(f"location / {{ proxy_pass {lasting_cluster.url}; proxy_max_temp_file_size 0; }}")


def downloads(cluster, repo):
    capture = cluster.client.capture_network(repo.id)
    pack = capture.repositories[0].objects.packs[0].data
    return pack, {
        "archive": f"{repo.route}/archive?format=zip",
        "raw": f"{repo.route}/raw?path=large",
        "backup": f"/captures/{capture.id}/files/{pack.digest}",
    }


@contextmanager
def narrow(url):
    """Or the kernel may grow the buffers until they hold a whole answer, which then cannot break off."""
    with connect(url) as connection:
        connection.connect()
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 * 1024)
        yield connection


def begin(connection, cluster, route):
    connection.request("GET", f"/api/v1{route}", headers=wire.bearer(cluster.token))
    response = connection.getresponse()
    assert response.status == 200
    return response


def test_whole_answers_arrive_whole(own, nginx, large):
    (repo, data), got = large, {}
    pack, routes = downloads(own, repo)
    for name, route in routes.items():
        with connect(nginx) as connection:
            got[name] = begin(connection, own, route).read()
    archive = zipfile.ZipFile(io.BytesIO(got["archive"]))
    assert archive.read(archive.namelist()[-1]) == data
    assert got["raw"] == data
    assert hashlib.sha256(got["backup"]).hexdigest() == pack.digest


@pytest.mark.parametrize("failure", ["the nodes die", "the router dies", "the router stops"])
def test_an_answer_that_breaks_off_never_passes_for_whole(own, nginx, large, failure):
    with ExitStack() as stack:
        routes = downloads(own, large[0])[1]
        responses = {name: begin(stack.enter_context(narrow(nginx)), own, routes[name]) for name in routes}
        for response in responses.values():
            response.read(MIB)
        if failure == "the router stops":
            own.router.stop()
        else:
            for daemon in own.nodes if failure == "the nodes die" else [own.router]:
                daemon.kill()
        assert {name: breaks_off(each) for name, each in responses.items()} == dict.fromkeys(routes, True)


def breaks_off(response):
    try:
        response.read()
    except (http.client.IncompleteRead, ConnectionResetError):
        return True
    return False
