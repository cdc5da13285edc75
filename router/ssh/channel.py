"""An SSH session's bytes, in both directions, with little held in memory and a limit on each silence."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import asyncssh

from millpond.router.proxy.sink import Pieces
from millpond.router.ssh.asyncssh_adapter import Connection
from millpond.router.ssh.requests import Silent

_READ_AHEAD = 256 * 1024
_WRITTEN_AT_A_TIME = 128 * 1024


class Channel(asyncssh.SSHServerSession[bytes]):
    """Starts a task for the session's command, and cancels it if the client goes away."""

    _channel: asyncssh.SSHServerChannel[bytes]

    def __init__(
        self, connection: Connection, start: Callable[["Channel"], asyncio.Task[Any]], idle_timeout: float
    ) -> None:
        self._connection, self._start = connection, start
        self._idle_timeout = idle_timeout
        self._task: asyncio.Task[Any] | None = None
        self._received = bytearray()
        self._has_ended = False
        self._is_readable, self._is_writable = asyncio.Event(), asyncio.Event()
        self._is_writable.set()
        self.is_closed = False

    @property
    def command(self) -> str | None:
        return self._channel.get_command()

    @property
    def git_protocol(self) -> str:
        return self._channel.get_environment_bytes().get(b"GIT_PROTOCOL", b"").decode("latin-1")

    async def read(self, timeout: float | None = None) -> bytes:
        """Nothing at the end. Cancelling it loses no byte."""
        timeout = timeout or self._idle_timeout
        try:
            async with asyncio.timeout(timeout):
                await self._is_readable.wait()
        except TimeoutError:
            raise Silent(f"the client sent nothing for {timeout:g} s") from None
        data = bytes(self._received)
        self._received.clear()
        if not self._has_ended:
            self._is_readable.clear()
            self._channel.resume_reading()
        return data

    async def write(self, pieces: Pieces) -> None:
        """Raises ConnectionError if the client has gone, or reads nothing for too long."""
        data = b"".join(pieces)
        for at in range(0, len(data), _WRITTEN_AT_A_TIME):
            while not (self._is_writable.is_set() and self._connection.has_room.is_set()):
                await self._wait_for_room()
            self._channel.write(data[at : at + _WRITTEN_AT_A_TIME])

    def say(self, text: str) -> None:
        """A line on the client's standard error."""
        with suppress(ConnectionError):
            self._channel.write_stderr(f"millpond: {text}\n".encode(errors="replace"))

    async def exit(self, status: int) -> None:
        """Returns when the client has had everything, so that a router that stops does not cut it off."""
        self._task = None
        self._channel.exit(status)
        try:
            async with asyncio.timeout(self._idle_timeout):
                await self._channel.wait_closed()
        except TimeoutError:
            self._connection.abort()

    async def _wait_for_room(self) -> None:
        try:
            async with asyncio.timeout(self._idle_timeout):
                await self._is_writable.wait()
                await self._connection.has_room.wait()
        except TimeoutError:
            self.is_closed = True
            self._connection.abort()
            raise ConnectionResetError("the client has stopped reading") from None

    # What asyncssh calls.

    def connection_made(self, chan: asyncssh.SSHServerChannel[bytes]) -> None:
        self._channel = chan

    def shell_requested(self) -> bool:
        return True

    def exec_requested(self, command: str) -> bool:
        return True

    def session_started(self) -> None:
        self._task = self._start(self)

    def data_received(self, data: bytes, datatype: int | None) -> None:
        self._received += data
        self._is_readable.set()
        if len(self._received) >= _READ_AHEAD:
            self._channel.pause_reading()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._is_readable.set()
        return True

    def pause_writing(self) -> None:
        self._is_writable.clear()

    def resume_writing(self) -> None:
        self._is_writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_closed = True
        if self._task:
            self._task.cancel()
