"""An HTTP response that is sent in pieces, and that nobody can mistake for whole if it breaks off."""

import asyncio
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Self

from aiohttp import HttpVersion11, web

from millpond.cluster.runtime.response_writer import FileRange, ResponseWriter

_FLUSH_POLL = 0.01


class ResponseStream:
    """HTTP's `ByteSink`. Leaving the `with` block aborts a response that has begun and is not finished."""

    def __init__(
        self, request: web.Request, headers: Mapping[str, str], timeout: float | None = None
    ) -> None:
        """`timeout` limits each wait for a client that reads nothing."""
        self.request = request
        self.response = web.StreamResponse(headers=headers)
        """What the handler returns after `finish`, which may replace it."""
        self._writer = ResponseWriter(request, self.response, timeout)
        self._is_finished = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.has_begun and not self._is_finished:
            self.abort()

    @property
    def has_begun(self) -> bool:
        return self.response.prepared

    @property
    def is_closed(self) -> bool:
        return self.request.transport is None or self.request.transport.is_closing()

    async def write(self, pieces: Sequence[bytes | memoryview]) -> None:
        if not self.has_begun and self._ends_by_closing:
            self.response.force_close()
            # Set ahead, so that the kernel also resets the connection if this process is killed.
            self._reset_on_close(True)
        await self._writer.write(pieces)

    async def send_file(self, file_range: FileRange) -> None:
        """Only for a response that has begun. The bytes go out as they are, whatever a subclass encodes."""
        await self._writer.send_file(file_range)

    async def finish(self, rest: bytes = b"") -> None:
        """If nothing has been sent yet, `rest` is the whole body, and is sent with a Content-Length."""
        if not self.has_begun:
            self.response = web.Response(body=rest, headers=self.response.headers)
            return
        with suppress(ConnectionError, TimeoutError):
            await self._writer.write([rest])
            if self._ends_by_closing:
                while self.request.transport and self.request.transport.get_write_buffer_size():
                    await asyncio.sleep(_FLUSH_POLL)
                self._reset_on_close(False)
            self._is_finished = True

    def abort(self) -> None:
        if self.request.transport:
            self.request.transport.abort()

    @property
    def _ends_by_closing(self) -> bool:
        """HTTP/1.0 has no chunks, so only a TCP reset tells a failure from the end."""
        return self.request.version < HttpVersion11 and self.response.content_length is None

    def _reset_on_close(self, is_on: bool) -> None:
        transport = self.request.transport
        if transport and not transport.is_closing():
            linger = struct.pack("ii", is_on, 0)
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
