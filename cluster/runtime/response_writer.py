"""Sends a long response body with as few copies as possible, since copying is most of a clone's cost.

aiohttp would copy each chunk to frame it, and uvloop has no sendfile.
"""

import asyncio
import os
import socket
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from aiohttp import web

from millpond.cluster.runtime.threads import blocking

_LARGEST_PIECE, _SMALLEST_PIECE = 1024 * 1024, 32 * 1024
_ALL_PIECES = 8 * 1024 * 1024
"""Shared by the files that are being read. Large pieces save CPU, but each slow receiver keeps one."""
_being_read: set[object] = set()


class FileRange(NamedTuple):
    """Part of an open file."""

    descriptor: int
    offset: int
    size: int

    async def read(self) -> AsyncIterator[bytes | memoryview]:
        """Uses a thread only for what is not in the page cache, but lets other tasks run between pieces."""
        at, end = self.offset, self.offset + self.size
        _being_read.add(reader := object())
        try:
            while at < end:
                await asyncio.sleep(0)
                share = max(_ALL_PIECES // len(_being_read), _SMALLEST_PIECE)
                piece = await self._piece(min(share, _LARGEST_PIECE, end - at), at)
                at += len(piece)
                yield piece
        finally:
            _being_read.remove(reader)

    async def _piece(self, size: int, at: int) -> bytes | memoryview:
        if cached := _read_from_memory(self.descriptor, size, at):
            return cached
        if piece := await blocking(os.pread, self.descriptor, size, at):
            return piece
        raise ConnectionAbortedError("the file has become shorter")


class ResponseWriter:
    """The first write sends the headers. `timeout` limits each wait for a receiver that reads nothing."""

    def __init__(
        self, request: web.Request, response: web.StreamResponse, timeout: float | None = None
    ) -> None:
        self._request = request
        self._response = response
        self._timeout = timeout

    async def send_headers(self) -> None:
        if not self._response.prepared:
            await self._response.prepare(self._request)
            self._request.writer.send_headers()

    async def write(self, pieces: Sequence[bytes | memoryview]) -> None:
        if size := sum(map(len, pieces)):
            opening, closing = await self._frame(size)
            await self._send([opening, *pieces, closing])

    async def send_file(self, file_range: FileRange) -> None:
        """As one chunk. The end of each chunk costs aiohttp's reader a copy, and TLS a record."""
        if file_range.size <= 0:
            return
        opening, closing = await self._frame(file_range.size)
        self._transport.write(opening)
        if self._transport.get_extra_info("sslcontext") is None:
            await self._send_from_kernel(file_range)
        else:
            async for piece in file_range.read():
                await self._send([piece])
        self._transport.write(closing)

    async def _send(self, pieces: Sequence[bytes | memoryview]) -> None:
        self._transport.writelines(pieces)
        if self._request.protocol.writing_paused:
            async with asyncio.timeout(self._timeout):
                await self._request.writer.drain()

    async def _send_from_kernel(self, file_range: FileRange) -> None:
        descriptor, at, size = file_range
        end = at + size
        # The loop lets nobody else watch a transport's own descriptor.
        with socket.socket(fileno=os.dup(self._transport.get_extra_info("socket").fileno())) as own:
            while at < end:
                await self._until_writable(own)
                if not self._transport.get_write_buffer_size():
                    # In a thread, because the file may have to come from the disk.
                    at += await blocking(_send_some, own, FileRange(descriptor, at, end - at))

    @property
    def _transport(self) -> asyncio.Transport:
        transport = self._request.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError("the connection has closed")
        return transport

    async def _frame(self, size: int) -> tuple[bytes, bytes]:
        await self.send_headers()
        is_chunked = self._response.headers.get("Transfer-Encoding") == "chunked"
        return (b"%x\r\n" % size, b"\r\n") if is_chunked else (b"", b"")

    async def _until_writable(self, connection: socket.socket) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_writer(connection.fileno(), ready.set)
        try:
            async with asyncio.timeout(self._timeout):
                await ready.wait()
        finally:
            loop.remove_writer(connection.fileno())


def _read_from_memory(descriptor: int, size: int, offset: int) -> memoryview | None:
    """None if it would have to wait for the disk, or the system cannot tell."""
    if sys.platform == "linux":
        buffer = bytearray(size)
        with suppress(OSError):
            return memoryview(buffer)[: os.preadv(descriptor, [buffer], offset, os.RWF_NOWAIT)]
    return None


def _send_some(connection: socket.socket, file_range: FileRange) -> int:
    try:
        sent = os.sendfile(connection.fileno(), *file_range)
    except BlockingIOError:
        return 0
    if not sent:
        raise ConnectionAbortedError("the file has become shorter")
    return sent
