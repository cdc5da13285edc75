"""A node's connections to the other storages, shared by all of its groups.

Each side dials the other, and sends only on the connection that it dialled.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import aiohttp
import msgspec
import structlog
from aiohttp import web

from millpond.cluster.raft import handshake
from millpond.cluster.raft.channel import MAX_FRAME_BYTES, Channel
from millpond.cluster.raft.handshake import Keys, Refused, Socket
from millpond.cluster.raft.messages import Message
from millpond.cluster.security.secret import ClusterSecret

_HANDSHAKE_TIMEOUT = 5.0
_CLOSE_TIMEOUT = 0.2
_FIRST_REDIAL = 0.02
_SLOWEST_REDIAL = 0.5

FRAMES = msgspec.msgpack.Decoder(list[tuple[int, Message]])

logger = structlog.get_logger()


class Listener(Protocol):
    def receive(self, sender: str, message: Message) -> None: ...
    def link_changed(self, peer: str, up: bool) -> None: ...


@dataclass(frozen=True)
class _Dialler:
    url: str
    task: asyncio.Task[None]
    redial: asyncio.Event
    """Set to cut short the wait before the next attempt."""


class Peers:
    """At most one outgoing and one incoming channel for each peer, and one listener for each storage set.

    A listener is told whenever a peer's link comes up, goes down or has a channel replaced. A message to a
    peer without a channel is dropped.
    """

    PATH: ClassVar[str] = "/v1/raft"

    def __init__(self, me: str, secret: bytes | ClusterSecret, tls: ssl.SSLContext | None = None) -> None:
        self.me = me
        self._secret = ClusterSecret.of(secret)
        self._http = websocket_session(tls)
        self._diallers: dict[str, _Dialler] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._outgoing: dict[str, Channel[Message]] = {}
        self._incoming: dict[str, Channel[Message]] = {}
        self._listeners: dict[int, Listener] = {}
        self._closed = False

    def set_address(self, peer: str, url: str) -> None:
        known = self._diallers.get(peer)
        if self._closed or peer == self.me or (known is not None and known.url == url):
            return
        self._stop_dialling(peer)
        redial = asyncio.Event()
        task = asyncio.create_task(self._keep_dialling(peer, url, redial))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        self._diallers[peer] = _Dialler(url, task, redial)

    def forget(self, peer: str) -> None:
        self._stop_dialling(peer)
        self._set_channel(self._incoming, peer, None)

    def connected(self, peer: str) -> bool:
        """Whether messages can travel both ways."""
        return peer in self._outgoing and peer in self._incoming

    async def close(self) -> None:
        self._closed = True
        for peer in [*self._diallers, *self._incoming]:
            self.forget(peer)
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._http.close()

    def attach(self, set_id: int, listener: Listener) -> None:
        if set_id in self._listeners:
            raise ValueError(f"storage set {set_id} is already running on this node")
        self._listeners[set_id] = listener
        for peer in filter(self.connected, self._outgoing):
            listener.link_changed(peer, True)

    def detach(self, set_id: int, listener: Listener) -> None:
        if self._listeners.get(set_id) is listener:
            del self._listeners[set_id]

    def send(self, peer: str, set_id: int, message: Message) -> None:
        if channel := self._outgoing.get(peer):
            channel.send(set_id, message)

    async def accept(self, request: web.Request) -> web.StreamResponse:
        if self._closed:
            raise web.HTTPServiceUnavailable
        return await serve_socket(request, self._serve)

    async def _serve(self, socket: Socket, address: str) -> None:
        try:
            async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
                peer, keys = await handshake.accept(socket, self.me, self._secret.accepted)
                channel = Channel(socket, keys, self._secret, FRAMES)
                first = await channel.receive()
            if dialler := self._diallers.get(peer):
                dialler.redial.set()
            await self._use(self._incoming, peer, channel, first)
        except (Refused, OSError, aiohttp.ClientError) as error:
            # The dialler reports a refusal, once. Here it would be reported for every attempt.
            logger.debug("incoming raft connection ended", remote=address, reason=str(error))

    def _stop_dialling(self, peer: str) -> None:
        if dialler := self._diallers.pop(peer, None):
            dialler.task.cancel()
        self._set_channel(self._outgoing, peer, None)

    async def _keep_dialling(self, peer: str, url: str, redial: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        delay, reported = _FIRST_REDIAL, None
        while True:
            redial.clear()
            began = loop.time()
            try:
                await self._dial(peer, url)
            except Exception as error:
                if type(error) is not reported:
                    is_refusal = isinstance(error, Refused | aiohttp.ClientSSLError)
                    report = logger.warning if is_refusal else logger.debug
                    report("no raft connection", peer=peer, url=url, reason=str(error) or repr(error))
                reported = type(error)
            lasted = loop.time() - began > _SLOWEST_REDIAL
            delay = _FIRST_REDIAL if lasted else min(2 * delay, _SLOWEST_REDIAL)
            with suppress(TimeoutError):
                async with asyncio.timeout(delay):
                    await redial.wait()

    async def _dial(self, peer: str, url: str) -> None:
        address = url.rstrip("/") + self.PATH
        async with dialled(self._http, address, self.me, peer, self._secret) as (socket, keys):
            await self._use(self._outgoing, peer, Channel(socket, keys, self._secret, FRAMES), [])

    async def _use(
        self,
        channels: dict[str, Channel[Message]],
        peer: str,
        channel: Channel[Message],
        first: list[tuple[int, Message]],
    ) -> None:
        if self._closed:
            return
        self._set_channel(channels, peer, channel)
        try:
            for set_id, message in first:
                self._deliver(peer, set_id, message)
            await channel.run(partial(self._deliver, peer))
        finally:
            if channels.get(peer) is channel:
                self._set_channel(channels, peer, None)

    def _set_channel(
        self, channels: dict[str, Channel[Message]], peer: str, channel: Channel[Message] | None
    ) -> None:
        was_connected = self.connected(peer)
        if replaced := channels.pop(peer, None):
            replaced.end()
        if channel is not None:
            channels[peer] = channel
        up = self.connected(peer)
        if up != was_connected:
            logger.info("peer connected" if up else "peer disconnected", peer=peer)
        if up or was_connected:
            for listener in list(self._listeners.values()):
                listener.link_changed(peer, up)

    def _deliver(self, peer: str, set_id: int, message: Message) -> None:
        if listener := self._listeners.get(set_id):
            listener.receive(peer, message)


@asynccontextmanager
async def dialled(
    session: aiohttp.ClientSession, url: str, me: str, peer: str, secret: ClusterSecret
) -> AsyncIterator[tuple[Socket, Keys]]:
    """A WebSocket on which both sides have proved that they know the secret."""
    async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
        socket = await session.ws_connect(url, max_msg_size=MAX_FRAME_BYTES)
    try:
        async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
            keys = await handshake.dial(socket, me, peer, secret.signing)
        yield socket, keys
    finally:
        await close_socket(socket)


async def serve_socket(
    request: web.Request, serve: Callable[[Socket, str], Awaitable[None]]
) -> web.StreamResponse:
    """Make the request a WebSocket, and close it after `serve`, which also gets the caller's address."""
    socket = web.WebSocketResponse(compress=False, max_msg_size=MAX_FRAME_BYTES)
    try:
        await socket.prepare(request)
    except ConnectionError:
        # A dialler gives up on a node that is paused, and its request is read only afterwards.
        return web.Response(status=400)
    try:
        await serve(socket, request.remote or "")
    finally:
        await close_socket(socket)
    return socket


def websocket_session(tls: ssl.SSLContext | None) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=tls or True),
        timeout=aiohttp.ClientTimeout(total=None),
        trust_env=False,
        middlewares=[_refuse_redirects],
    )


async def _refuse_redirects(
    request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    response = await handler(request)
    if 300 <= response.status < 400:
        response.close()
        raise Refused("it redirects to another address")
    return response


async def close_socket(socket: Socket) -> None:
    with suppress(OSError, aiohttp.ClientError):
        async with asyncio.timeout(_CLOSE_TIMEOUT):
            await socket.close()
