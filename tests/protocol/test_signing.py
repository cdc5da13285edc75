"""Calls between daemons prove the cluster secret without sending it."""

import asyncio

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from millpond.cluster.errors import NotFound, Unauthenticated
from millpond.cluster.rpc import calls, signing
from millpond.cluster.rpc.client import Interrupted, RpcClient, Unreachable
from millpond.cluster.rpc.messages import FileRequest, MadeDurable, MakeDurableRequest
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.state.records import File

SECRET = b"the secret of this cluster"
QUESTION = MakeDurableRequest(1, 2)


@pytest.fixture
async def server():
    async def flush(question):
        server.heard.append(question)
        if question.set_id == 404:
            raise NotFound("no such set")
        return MadeDurable()

    async def break_off(_, request):
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(b"half")
        raise NotFound("the rest is gone")

    app = web.Application()
    rpc = RpcServer(app, SECRET, "storage-1")
    rpc.on_call(calls.MAKE_DURABLE, flush)
    rpc.on_stream(calls.FILE, break_off)
    async with Server(app) as server:
        server.heard, server.address = [], f"http://127.0.0.1:{server.port}"
        yield server


async def call(url, secret=SECRET, audience="storage-1", question=QUESTION):
    client = RpcClient(secret)
    try:
        return await client.call(url, audience, calls.MAKE_DURABLE, question, 10)
    finally:
        await client.close()


async def test_a_call_and_its_error_arrive(server):
    assert await call(server.address) == MadeDurable()
    with pytest.raises(NotFound, match="no such set"):
        await call(server.address, question=MakeDurableRequest(404, 0))


@pytest.mark.parametrize(
    ("wrong", "said"), [({"secret": b"another"}, "not signed with"), ({"audience": "storage-2"}, "meant for")]
)
async def test_a_stranger_is_refused(server, wrong, said):
    with pytest.raises(Unreachable, match=said):
        await call(server.address, **wrong)
    assert server.heard == []


async def test_a_recorded_call_holds_no_secret_and_cannot_be_sent_again(server):
    recorded = bytearray()

    async def record(reader, writer):
        recorded.extend(await reader.readuntil(b"index\x02"))
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n\x80")
        writer.close()

    async with await asyncio.start_server(record, "127.0.0.1", 0) as impostor:
        with pytest.raises(Unreachable):
            await call(f"http://127.0.0.1:{impostor.sockets[0].getsockname()[1]}")
    assert SECRET not in recorded

    statuses = []
    for _ in range(2):
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(recorded)
        statuses.append((await reader.readline()).split()[1])
        writer.close()
    assert statuses == [b"200", b"401"]


async def test_a_changed_message_is_refused(server):
    headers = {signing.SIGNATURE_HEADER: signing.sign(SECRET, "storage-1", calls.MAKE_DURABLE.path, b"one")}
    async with aiohttp.request(
        "POST", server.address + calls.MAKE_DURABLE.path, data=b"other", headers=headers
    ) as answer:
        assert answer.status == 401


async def test_half_an_answer_does_not_pass_for_a_whole_one(server):
    client = RpcClient(SECRET)
    with pytest.raises(Interrupted):
        async with client.stream(
            server.address, "storage-1", calls.FILE, FileRequest(1, File("x", 1))
        ) as answer:
            await answer.read()
    await client.close()


def test_clocks_that_are_far_apart_are_named():
    verifier = signing.Verifier(SECRET, "router", clock=lambda: 1000)
    with pytest.raises(Unauthenticated, match="500 s apart"):
        verifier.verify(signing.sign(SECRET, "router", "/x", b"", now=500), "/x")
