"""Frequent calls go over a channel, and behave there as they do over HTTP."""

import asyncio
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from millpond.cluster.errors import NotFound, Unavailable
from millpond.cluster.raft.peers import websocket_session
from millpond.cluster.rpc import channels
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.client import Interrupted, RpcClient
from millpond.cluster.rpc.messages import GitResponse
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.security.secret import ClusterSecret

SECRET, NODE = b"the cluster's secret", "storage-1"
ECHO = Call("/v1/echo", GitResponse, GitResponse, is_frequent=True)


@pytest.fixture
async def node(request):
    """A node that echoes, and a client that has called it once. With a false parameter it has no channels."""
    node = SimpleNamespace(over_http=[], headers=[], waiting=asyncio.Event(), cancelled=asyncio.Event())

    async def echo(message):
        if message.body == b"missing":
            raise NotFound("no such thing")
        if message.body == b"wait":
            node.waiting.set()
            try:
                await asyncio.Future()
            finally:
                node.cancelled.set()
        return message

    @web.middleware
    async def note(request, handler):
        node.over_http.append(request.path)
        return await handler(request)

    app = web.Application(middlewares=[note], client_max_size=2**22)
    rpc = RpcServer(app, SECRET, NODE)
    rpc.on_call(ECHO, echo)
    rpc.add_header("Length", lambda message: str(len(message.body)))
    if has_channels := getattr(request, "param", True):
        rpc.accept_channels(lambda _: nullcontext())
    node.secret = ClusterSecret.of(SECRET)
    client = RpcClient(node.secret, opens_channels=True)
    client.observers.append(lambda _, headers: node.headers.append(headers.get("Length")))
    async with Server(app) as node.server:
        node.url = f"http://127.0.0.1:{node.server.port}"
        node.call = lambda body: client.call(node.url, NODE, ECHO, GitResponse(body), 10)
        await node.call(b"")
        async with asyncio.timeout(10):
            while not (client.has_channel(node.url, NODE) if has_channels else len(node.over_http) == 2):
                await asyncio.sleep(0.005)
        node.over_http.clear()
        node.headers.clear()
        yield node
        await client.close()


async def test_each_call_gets_its_own_answer_and_headers(node):
    bodies = [b"x" * size for size in range(50)]
    assert [each.body for each in await asyncio.gather(*map(node.call, bodies))] == bodies
    with pytest.raises(NotFound, match="no such thing"):
        await node.call(b"missing")
    assert (sorted(map(int, node.headers)), node.over_http) == (sorted([*range(50), 7]), [])


async def test_a_large_message_goes_over_http(node):
    body = bytes(channels.MAX_MESSAGE_BYTES + 1)
    assert ((await node.call(body)).body, node.over_http) == (body, [ECHO.path])


@pytest.mark.parametrize("node", [False], indirect=True)
async def test_a_node_without_channels_is_called_over_http(node):
    assert [(await node.call(b"hello")).body for _ in range(2)] == [b"hello"] * 2
    assert node.over_http == [ECHO.path] * 2


async def test_a_cancelled_call_ends_on_the_node(node):
    call = asyncio.create_task(node.call(b"wait"))
    await node.waiting.wait()
    call.cancel()
    await asyncio.wait_for(node.cancelled.wait(), 10)
    assert ((await node.call(b"next")).body, node.over_http) == (b"next", [])


async def test_a_call_whose_connection_breaks_has_an_unknown_outcome(node):
    call = asyncio.create_task(node.call(b"wait"))
    await node.waiting.wait()
    await node.server.close()
    with pytest.raises(Interrupted, match="broke"):
        await call


async def test_an_open_channel_does_not_hide_that_a_new_secret_is_refused(node):
    node.secret.accepted = (b"a promoted secret", SECRET)
    with pytest.raises(Unavailable, match="not signed with"):
        await node.call(b"hello")


async def test_clocks_that_have_drifted_apart_are_named(node, monkeypatch):
    monkeypatch.setattr(channels, "time", SimpleNamespace(time=lambda: 0))
    with pytest.raises(Unavailable, match="the two clocks are"):
        await node.call(b"hello")


@pytest.mark.parametrize(("secret", "audience"), [(b"another", NODE), (SECRET, "storage-2")])
async def test_a_stranger_gets_no_channel(node, secret, audience):
    async with websocket_session(None) as session, asyncio.timeout(10):
        assert not await channels.CallingEnd().run(session, node.url, audience, ClusterSecret.of(secret))
