"""An answer that is sent in pieces, and that no client or proxy can take for whole if it breaks off."""

import asyncio
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Self

from aiohttp import HttpVersion11, web

from millpond.cluster.runtime.response_writer import ResponseWriter

Pieces = Sequence[bytes | memoryview]

_FLUSH_POLL = 0.01


class Stream:
    """An answer that has begun, and is not finished when the block is left, is aborted."""

    def __init__(
        self, request: web.Request, headers: Mapping[str, str], timeout: float | None = None
    ) -> None:
        """`timeout` is for a client that takes nothing."""
        self.request, self.response = request, web.StreamResponse(headers=headers)
        self._writer = ResponseWriter(request, self.response, timeout)
        self._is_finished = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.has_begun and not self._is_finished and self.request.transport:
            self.request.transport.abort()

    @property
    def has_begun(self) -> bool:
        return self.response.prepared

    async def write(self, pieces: Pieces) -> None:
        if not self.has_begun and self._ends_by_closing:
            self.response.force_close()
            # Set ahead, so that the kernel also resets the connection if this process is killed.
            self._reset_on_close(True)
        await self._writer.write(pieces)

    async def finish(self, rest: bytes = b"") -> web.StreamResponse:
        """If nothing has been sent yet, `rest` is the whole answer, and goes with its length."""
        if not self.has_begun:
            return web.Response(body=rest, headers=self.response.headers)
        with suppress(ConnectionError):
            await self._writer.write([rest])
            if self._ends_by_closing:
                while self.request.transport and self.request.transport.get_write_buffer_size():
                    await asyncio.sleep(_FLUSH_POLL)
                self._reset_on_close(False)
            self._is_finished = True
        return self.response

    @property
    def _ends_by_closing(self) -> bool:
        """HTTP/1.0 has no chunks, so only a TCP reset tells a failure from the end."""
        return self.request.version < HttpVersion11 and self.response.content_length is None

    def _reset_on_close(self, is_on: bool) -> None:
        transport = self.request.transport
        if transport and not transport.is_closing():
            linger = struct.pack("ii", is_on, 0)
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
