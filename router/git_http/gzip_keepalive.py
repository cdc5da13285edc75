"""Keepalives for a fetch that has no side band yet: empty gzip blocks, which the HTTP client drops."""

import re
import struct
import zlib
from collections.abc import Mapping

from aiohttp import web

from millpond.router.git.keepalive import SendPadding
from millpond.router.proxy.sink import Pieces
from millpond.router.web.stream import ResponseStream

GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_EMPTY_BLOCK = b"\0\0\0\xff\xff"
_LAST_BLOCK = b"\1\0\0\xff\xff"
_MAX_BLOCK = 0xFFFF
_GZIP = re.compile(r"(?:^|,)\s*gzip\s*(?:;\s*q=(?:1|0\.0*[1-9])[\d.]*\s*)?(?:,|$)", re.IGNORECASE)


class StoredGzip:
    """The body of a gzip stream that compresses nothing, since packs are compressed already.

    zlib would return a copy, and a slow client would keep both in memory.
    """

    def __init__(self) -> None:
        self._checksum = self._size = 0

    def blocks(self, pieces: Pieces) -> Pieces:
        blocks: list[bytes | memoryview] = []
        for piece in (memoryview(each) for each in pieces):
            self._checksum = zlib.crc32(piece, self._checksum)
            self._size += len(piece)
            for at in range(0, len(piece), _MAX_BLOCK):
                data = piece[at : at + _MAX_BLOCK]
                blocks += struct.pack("<xHH", len(data), len(data) ^ 0xFFFF), data
        return blocks

    def end(self) -> bytes:
        return _LAST_BLOCK + struct.pack("<II", self._checksum, self._size % 2**32)


class PaddedStream(ResponseStream):
    """A response that is gzip if it began with padding. Either way its bytes pass through uncopied."""

    def __init__(
        self, request: web.Request, headers: Mapping[str, str], timeout: float | None = None
    ) -> None:
        super().__init__(request, headers, timeout)
        self._gzip: StoredGzip | None = None

    @property
    def send_padding(self) -> SendPadding | None:
        """None if the client does not accept gzip."""
        return self._pad if _GZIP.search(self.request.headers.get("Accept-Encoding", "")) else None

    async def write(self, pieces: Pieces) -> None:
        await super().write(self._gzip.blocks(pieces) if self._gzip else pieces)

    async def finish(self, rest: bytes = b"") -> None:
        if self._gzip and self.has_begun:
            rest = b"".join([*self._gzip.blocks([rest]), self._gzip.end()])
        await super().finish(rest)

    async def _pad(self) -> None:
        if self._gzip:
            await super().write([_EMPTY_BLOCK])
            return
        self.response.headers["Content-Encoding"] = "gzip"
        self._gzip = StoredGzip()
        await super().write([GZIP_HEADER, _EMPTY_BLOCK])
