"""The Python client, against a real cluster and against servers that are not one."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from millpond.client.client import Client
from millpond.client.transport import Transport
from millpond.cluster import errors


@pytest.fixture
def stranger():
    """Answers everything with its `reply`, and keeps the requests that it has had."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.requests.append((self.path, self.headers.get("Authorization")))
            self.wfile.write(server.reply)

        do_GET = do_POST = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests, server.reply = f"http://127.0.0.1:{server.server_port}", [], b""
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_lists_follow_their_pages(cluster):
    made = {cluster.client.create_repository(f"client/page-{number}").id for number in range(5)}
    paged = [found.id for found in cluster.client.list_repositories(page_size=2)]
    assert made <= set(paged)
    assert paged == [found.id for found in cluster.client.list_repositories()]


def test_the_routers_errors_arrive_as_their_own_kinds(cluster):
    made = cluster.client.create_repository("client/typed", object_format="sha256")
    assert cluster.client.get_repository(made.id).object_format == "sha256"
    with pytest.raises(errors.Conflict):
        cluster.client.fork_repository(made.id, "CLIENT/typed")
    with pytest.raises(errors.Unauthenticated):
        Client(cluster.url).status()
    with pytest.raises(errors.InvalidRequest, match="not UTF-8"):
        cluster.client.create_repository("client/\udcff")
    with pytest.raises(errors.InvalidRequest):
        cluster.client.delete_repository("")
    cluster.client.delete_repository(made.path)
    with pytest.raises(errors.NotFound):
        cluster.client.get_repository(made.id)


def test_loopback_goes_past_a_proxy(cluster, stranger, monkeypatch):
    monkeypatch.setenv("http_proxy", stranger.url)
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("NO_PROXY", raising=False)
    assert Client(cluster.url, cluster.token).status().state == "healthy"
    assert stranger.requests == []


def test_a_redirect_does_not_get_the_token(stranger):
    stranger.reply = f"HTTP/1.0 302 Found\r\nLocation: {stranger.url}/elsewhere\r\n\r\n".encode()
    with pytest.raises(errors.MillpondError, match="HTTP 302"):
        Client(f"{stranger.url}/", "token\n").status()
    assert stranger.requests == [("/api/v1/status", "Bearer token")]


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.0 502 Bad Gateway\r\n\r\n<html>"])
def test_a_write_without_an_answer_may_have_happened(stranger, reply):
    stranger.reply = reply
    with pytest.raises(errors.Unavailable):
        Client(stranger.url).status()
    with pytest.raises(errors.OutcomeUnknown):
        Client(stranger.url).create_repository("acme/app")


@pytest.mark.parametrize(
    "rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
)
def test_a_download_that_is_cut_short_fails(stranger, rest):
    stranger.reply = b"HTTP/1.1 200 OK\r\n" + rest
    with pytest.raises(errors.Unavailable):
        list(Transport(stranger.url, None, 60).download("/file"))


def test_another_program_on_the_port_is_told_apart(stranger):
    stranger.reply = b"HTTP/1.0 200 OK\r\n\r\n<html>"
    with pytest.raises(errors.MillpondError, match="does not answer like a Millpond router"):
        Client(stranger.url).status()


@pytest.mark.parametrize(
    "url", ["", "127.0.0.1:8400", "ftp://127.0.0.1", "http://", "http://127.0.0.1:x", "http://a:pw@127.0.0.1"]
)
def test_a_bad_url_is_refused_at_once(url):
    with pytest.raises(errors.InvalidRequest) as refusal:
        Client(url)
    assert "pw" not in str(refusal.value)
