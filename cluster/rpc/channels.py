"""Calls over a lasting connection, which costs a fraction of an HTTP request for each.

It is a channel like Raft's: authenticated once, with signed frames that each carry all waiting calls.
"""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import aiohttp
import msgspec
from aiohttp import web

from millpond.cluster.errors import ErrorDetail
from millpond.cluster.raft import handshake
from millpond.cluster.raft.channel import Channel
from millpond.cluster.raft.peers import dialled, serve_socket
from millpond.cluster.rpc.messages import ROUTER
from millpond.cluster.security.secret import ClusterSecret

PATH = "/v1/calls"
MAX_MESSAGE_BYTES = 1024 * 1024

_HANDSHAKE_TIMEOUT = 5.0
_FAILURES = (handshake.Refused, OSError, aiohttp.ClientError)


class Request(msgspec.Struct, frozen=True, array_like=True):
    path: str
    request_id: str
    sent_at: int
    message: bytes


class Response(msgspec.Struct, frozen=True, array_like=True):
    headers: dict[str, str]
    message: bytes = b""
    error: ErrorDetail | None = None


# Each comes with the call's number. None cancels that call.
_requests = msgspec.msgpack.Decoder(list[tuple[int, Request | None]])
_responses = msgspec.msgpack.Decoder(list[tuple[int, Response]])


class CallingEnd:
    """One connection to one daemon. It takes calls while `run` has it open."""

    def __init__(self) -> None:
        self._channel: Channel[Response] | None = None
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Response | None]] = {}

    @property
    def is_ready(self) -> bool:
        """A poll must not wait behind a backlog, or hide that the node refuses a new secret."""
        channel = self._channel
        return channel is not None and channel.queued_bytes < MAX_MESSAGE_BYTES and not channel.has_old_secret

    def end_if_outdated(self) -> None:
        if self._channel and self._channel.has_old_secret and not self._waiting:
            self._channel.end()

    async def run(
        self, session: aiohttp.ClientSession, url: str, audience: str, secret: ClusterSecret
    ) -> bool:
        """Until the connection ends. False if it could not be opened, as to a node of an older release."""
        was_open = False
        with suppress(*_FAILURES):
            async with dialled(session, url + PATH, ROUTER, audience, secret) as (socket, keys):
                self._channel, was_open = Channel(socket, keys, secret, _responses), True
                try:
                    await self._channel.run(self._deliver)
                finally:
                    self._channel = None
                    for number in list(self._waiting):
                        self._deliver(number, None)
        return was_open

    async def call(self, path: str, request_id: str, message: bytes) -> Response | None:
        """None if the connection broke. The other side may have acted on the call."""
        channel, number = self._channel, next(self._numbers)
        assert channel is not None
        response: asyncio.Future[Response | None] = asyncio.get_running_loop().create_future()
        self._waiting[number] = response
        channel.send(number, Request(path, request_id, int(time.time()), message))
        try:
            return await response
        finally:
            if self._waiting.pop(number, None):
                channel.send(number, None)

    def _deliver(self, number: int, response: Response | None) -> None:
        if (waiting := self._waiting.pop(number, None)) and not waiting.done():
            waiting.set_result(response)


class ServingEnd:
    """Accepts connections, and runs each call as a task until it ends, is cancelled or loses its caller."""

    def __init__(
        self, me: str, secret: ClusterSecret, respond: Callable[[Request, str], Awaitable[Response]]
    ) -> None:
        self._me = me
        self._secret = secret
        self._respond = respond
        self._open: set[Channel[Request | None]] = set()

    async def accept(self, request: web.Request) -> web.StreamResponse:
        return await serve_socket(request, self._open_channel)

    async def _open_channel(self, socket: handshake.Socket, address: str) -> None:
        with suppress(*_FAILURES):
            async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
                _, keys = await handshake.accept(socket, self._me, self._secret.accepted)
            await self._serve(Channel(socket, keys, self._secret, _requests), address)

    async def close(self, _: web.Application) -> None:
        for channel in self._open:
            channel.end()

    async def _serve(self, channel: Channel[Request | None], address: str) -> None:
        running: dict[int, asyncio.Task[None]] = {}

        async def serve(number: int, request: Request) -> None:
            try:
                response = await self._respond(request, address)
            finally:
                running.pop(number, None)
            if channel.is_backed_up:
                # The caller would wait for ever for a response that was dropped.
                channel.end()
            channel.send(number, response)

        def deliver(number: int, request: Request | None) -> None:
            if request:
                running[number] = asyncio.create_task(serve(number, request))
            elif task := running.pop(number, None):
                task.cancel()

        self._open.add(channel)
        try:
            await channel.run(deliver)
        finally:
            self._open.remove(channel)
            for task in running.values():
                task.cancel()
