"""How much of a node's response is in the router's memory while a client is slow."""

import asyncio
from contextlib import AsyncExitStack

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import READ_BUFFER, RpcClient
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.rpc.server import RpcServer
from millpond.router.proxy.stream import batches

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
