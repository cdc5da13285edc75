import asyncio
import pickle
from contextlib import suppress

import aiohttp
import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request
from structlog.testing import capture_logs

from millpond.cluster.raft import Peers, channel, handshake
from millpond.cluster.raft.messages import Alive, Chunk
from tests.raft.nodes import SECRET, until


class Inbox:
    def __init__(self, node, set_id=1):
        self.messages = []
        self.links = []
        node.peers.attach(set_id, self)

    def receive(self, sender, message):
        self.messages.append((sender, message))

    def link_changed(self, peer, up):
        self.links.append((peer, up))


class Proxy:
    """Relays WebSocket messages unmasked, so that it sees what an eavesdropper could work out."""

    def __init__(self):
        self.seen = []
        self.meddle = lambda data: [data]

    async def start(self, target):
        self.target = target
        app = web.Application()
        app.router.add_get(Peers.PATH, self._relay)
        self.runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", 0).start()
        return f"http://127.0.0.1:{self.runner.addresses[0][1]}"

    async def _relay(self, request):
        self.seen += [request.raw_path.encode(), *(value for _, value in request.raw_headers)]
        near = web.WebSocketResponse()
        await near.prepare(request)
        async with aiohttp.ClientSession() as http, http.ws_connect(self.target.url + Peers.PATH) as far:
            await asyncio.gather(self._copy(near, far), self._copy(far, near))
        return near

    async def _copy(self, source, sink):
        with suppress(ConnectionError):
            async for message in source:
                self.seen.append(message.data)
                for data in self.meddle(message.data):
                    await sink.send_bytes(data)
        await sink.close()


@pytest.fixture
async def pair(nodes):
    a, b = await nodes.listen("a"), await nodes.listen("b")
    nodes.introduce()
    await until(lambda: a.peers.connected("b") and b.peers.connected("a"))
    return a, b


@pytest.fixture
async def proxy(nodes, pair):
    a, b = pair
    proxy = Proxy()
    a.peers.set_address("b", await proxy.start(b))
    await until(lambda: proxy.seen and a.peers.connected("b") and b.peers.connected("a"))
    a.peers.send("b", 99, Alive(0, 0))
    inbox = Inbox(b, 99)
    await until(lambda: inbox.messages)
    yield proxy
    await nodes.close()
    await proxy.runner.cleanup()


def refusals(logs):
    return [line for line in logs if line["log_level"] == "warning"]


async def test_groups_share_a_connection_and_unknown_groups_are_ignored(pair):
    a, b = pair
    first, second = Inbox(b, 1), Inbox(b, 2)
    for set_id in (3, 1, 2):
        a.peers.send("b", set_id, Alive(1, set_id))
    await until(lambda: second.messages)
    assert (first.messages, second.messages) == ([("a", Alive(1, 1))], [("a", Alive(1, 2))])
    assert first.links == [("a", True)]


async def test_a_storage_with_another_secret_is_refused(nodes):
    a, b = await nodes.listen("a"), await nodes.listen("b", b"another secret")
    with capture_logs() as logs:
        nodes.introduce()
        await until(lambda: {line["peer"] for line in refusals(logs)} == {"a", "b"})
    assert not a.peers.connected("b")
    assert not b.peers.connected("a")


async def test_another_storage_at_a_known_address_is_refused(nodes):
    a, wiped = await nodes.listen("a"), await nodes.listen("b-wiped")
    with capture_logs() as logs:
        a.peers.set_address("b", wiped.url)
        [refusal] = await until(lambda: refusals(logs))
    assert "another storage" in refusal["reason"]
    assert not a.peers.connected("b")


async def test_a_dialler_without_the_secret_is_given_no_proof(nodes):
    node = await nodes.listen("a")
    async with aiohttp.ClientSession() as http, http.ws_connect(node.url + Peers.PATH) as socket:
        await socket.receive_bytes()
        await socket.send_bytes(msgspec.msgpack.encode(handshake.Hello("b", bytes(32), bytes(32))))
        answer = msgspec.msgpack.decode(await socket.receive_bytes(), type=handshake.Welcome)
        assert answer.proof == b""
        assert (await socket.receive()).type is aiohttp.WSMsgType.CLOSE


async def test_a_pickle_is_not_loaded(nodes, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    node = await nodes.listen("a")
    async with aiohttp.ClientSession() as http, http.ws_connect(node.url + Peers.PATH) as socket:
        await socket.receive_bytes()
        await socket.send_bytes(pickle.dumps(Trap()))
        assert (await socket.receive()).type is aiohttp.WSMsgType.CLOSE
    assert not (tmp_path / "unpickled").exists()


async def test_the_secret_never_crosses_the_wire(pair, proxy):
    a, b = pair
    inbox = Inbox(b)
    a.peers.send("b", 1, Chunk(1, 0, 1, 1, 7, 0, b"payload"))
    await until(lambda: inbox.messages)
    wire = b"".join(proxy.seen)
    assert b"payload" in wire
    assert SECRET not in wire
    assert SECRET.hex().encode() not in wire


@pytest.mark.parametrize(
    ("meddle", "delivered"),
    [(lambda data: [data.replace(b"payload", b"PAYLOAD")], 0), (lambda data: [data, data], 1)],
    ids=["altered", "repeated"],
)
async def test_a_frame_that_was_meddled_with_ends_the_connection(monkeypatch, pair, proxy, meddle, delivered):
    # Or a connection that merely ignored the frame would be ended too, for its silence.
    monkeypatch.setattr(channel, "MAX_SILENT_INTERVALS", 10**6)
    a, b = pair
    inbox = Inbox(b)
    proxy.meddle = lambda data: meddle(data) if b"payload" in data else [data]
    a.peers.send("b", 1, Chunk(1, 0, 1, 1, 7, 0, b"payload"))
    await until(lambda: inbox.links[-2:] == [("a", False), ("a", True)])
    assert len(inbox.messages) == delivered


async def test_a_silent_connection_is_dropped(monkeypatch, pair, proxy):
    monkeypatch.setattr(channel, "KEEPALIVE_INTERVAL", 0.02)
    a, b = pair
    proxy.meddle = lambda data: []
    await until(lambda: not a.peers.connected("b") and not b.peers.connected("a"))


async def test_a_full_queue_drops_messages_and_then_recovers(monkeypatch, pair):
    monkeypatch.setattr(channel, "MAX_QUEUED_BYTES", 10_000)
    a, b = pair
    inbox = Inbox(b)
    for _ in range(100):
        a.peers.send("b", 1, Chunk(1, 0, 1, 1, 1000, 0, bytes(1000)))
    await until(lambda: inbox.messages)
    a.peers.send("b", 1, Alive(1, 1))
    await until(lambda: inbox.messages[-1] == ("a", Alive(1, 1)))
    assert len(inbox.messages) == 11


async def test_a_peer_is_found_at_its_new_address_and_can_be_forgotten(nodes, pair):
    a, b = pair
    await nodes.stop(b)
    await until(lambda: not a.peers.connected("b"))
    await nodes.listen("b")
    nodes.introduce()
    await until(lambda: a.peers.connected("b"))
    a.peers.forget("b")
    assert not a.peers.connected("b")


async def test_a_proxy_in_the_environment_is_not_used(nodes, monkeypatch):
    for name in ("http_proxy", "ws_proxy"):
        monkeypatch.setenv(name, (await nodes.listen(name)).url + "/")
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("NO_PROXY", raising=False)
    a, _ = await nodes.listen("a"), await nodes.listen("b")
    nodes.introduce()
    assert await until(lambda: a.peers.connected("b"))


async def test_a_dialler_that_has_gone_before_its_handshake_is_no_error():
    upgrade = {"Upgrade": "websocket", "Connection": "upgrade", "Sec-WebSocket-Version": "13"}
    request = make_mocked_request("GET", Peers.PATH, upgrade | {"Sec-WebSocket-Key": "A" * 22 + "=="})
    request.writer.write_headers.side_effect = aiohttp.ClientConnectionResetError
    peers = Peers("a", SECRET)
    assert (await peers.accept(request)).status == 400
    await peers.close()
