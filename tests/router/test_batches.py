"""How much of a node's response is in the router's memory while a client is slow."""

import asyncio
import ssl
import threading
from contextlib import AsyncExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import uvloop
from aiohttp import web
from aiohttp.test_utils import TestServer

from millpond.cli.local.ports import HOST
from millpond.cluster.rpc import calls, signing
from millpond.cluster.rpc.client import READ_BUFFER, RpcClient
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.rpc.server import RpcServer
from millpond.router.proxy import stream
from millpond.router.proxy.stream import batches, proxy_stream
from tests.harness.certificates import Certificates
from tests.router.test_git_service import MemorySink

SECRET, AUDIENCE = b"s" * 32, "node"
BODY = bytes(range(256)) * 16 * 1024
CALL = calls.Stream("/body", Nothing)


@pytest.fixture
async def call():
    async def send(*_):
        return web.Response(body=BODY)

    RpcServer(app := web.Application(), SECRET, AUDIENCE).on_stream(CALL, send)
    async with TestServer(app) as server:
        rpc = RpcClient(SECRET)
        yield lambda: rpc.stream(str(server.make_url("")), AUDIENCE, CALL, Nothing())
        await rpc.close()


async def test_nothing_is_read_while_a_batch_is_being_sent(call):
    for _ in range(2):  # The second call reuses the connection.
        received = b""
        async with call() as response:
            async for pieces in batches(response):
                received += b"".join(pieces)
                for _ in range(10):
                    await asyncio.sleep(0)
                assert response.content.total_bytes == len(received)
        assert received == BODY


async def test_calls_have_small_buffers_only_while_many_are_open(call):
    async with AsyncExitStack() as stack:
        crowd = [await stack.enter_async_context(call()) for _ in range(40)]
        first, last = (crowd[at].content.get_read_buffer_limits()[0] for at in (0, -1))
        assert last < first == READ_BUFFER
        assert await crowd[-1].read() == BODY
    async with call() as response:
        assert response.content.get_read_buffer_limits()[0] == READ_BUFFER


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("size", [10_000, 200_000, 560_000, 600_000, 700_000, 1_500_000])
def test_a_slow_client_gets_all_that_a_node_sent_over_tls_before_it_stopped(
    tmp_path, monkeypatch, size, is_chunked
):
    monkeypatch.setattr(stream, "HELD_BACK", 0)
    certificates = Certificates(tmp_path)
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    serving.load_cert_chain(certificates.inside.file("visitor"))

    has_first_batch = threading.Event()

    class Node(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response_only(200)
            proof = signing.prove(SECRET, self.headers[signing.SIGNATURE_HEADER], 200)
            self.send_header(signing.PROOF_HEADER, proof)
            self.send_header(
                *(("Transfer-Encoding", "chunked") if is_chunked else ("Content-Length", size + 1))
            )
            self.end_headers()
            self.send(b"!")
            has_first_batch.wait(60)
            for start in range(0, size, 10_000):
                self.send(BODY[start : start + 10_000])
            self.send(b"")

        def send(self, data):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data) if is_chunked else data)

    class SlowClient(MemorySink):
        async def write(self, pieces):
            await super().write(pieces)
            has_first_batch.set()
            # The node is done first, unless its socket is full.
            await asyncio.to_thread(node.join, 0.2)
            for _ in range(100):
                await asyncio.sleep(0)

    class OneAttempt:
        is_responding, subject = False, "a/b"

        async def run(self, _set_id, attempt, _reroute):
            return await attempt(None)

    async def download(url):
        rpc, client = RpcClient(SECRET, certificates.caller()), SlowClient()
        try:
            await proxy_stream(
                client, OneAttempt(), 1, lambda _: rpc.stream(url, AUDIENCE, CALL, Nothing()), None
            )
        finally:
            await rpc.close()
        return client.data

    with HTTPServer((HOST, 0), Node) as server:
        server.socket = serving.wrap_socket(server.socket, server_side=True)
        (node := threading.Thread(target=server.handle_request, daemon=True)).start()
        assert uvloop.run(download(f"https://{HOST}:{server.server_port}")) == b"!" + BODY[:size]
