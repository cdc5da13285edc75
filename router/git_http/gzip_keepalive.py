"""Keepalives for a fetch that has no side band yet: empty gzip blocks, which the HTTP client drops."""

import re
import zlib
from collections.abc import Mapping

from aiohttp import web

from millpond.router.git.keepalive import SendPadding
from millpond.router.proxy.sink import Pieces
from millpond.router.web.stream import ResponseStream

_EMPTY_BLOCK = b"\0\0\0\xff\xff"
_GZIP = re.compile(r"(?:^|,)\s*gzip\s*(?:;\s*q=(?:1|0\.0*[1-9])[\d.]*\s*)?(?:,|$)", re.IGNORECASE)


class PaddedStream(ResponseStream):
    """A response that is gzip if it began with padding. Otherwise its bytes pass through uncopied."""

    def __init__(
        self, request: web.Request, headers: Mapping[str, str], timeout: float | None = None
    ) -> None:
        super().__init__(request, headers, timeout)
        self._gzip: zlib._Compress | None = None

    @property
    def send_padding(self) -> SendPadding | None:
        """None if the client does not accept gzip."""
        return self._pad if _GZIP.search(self.request.headers.get("Accept-Encoding", "")) else None

    async def write(self, pieces: Pieces) -> None:
        await super().write(_encoded(self._gzip, pieces) if self._gzip else pieces)

    async def finish(self, rest: bytes = b"") -> None:
        if self._gzip and self.has_begun:
            rest = b"".join([*_encoded(self._gzip, [rest]), self._gzip.flush()])
        await super().finish(rest)

    async def _pad(self) -> None:
        if self._gzip:
            await super().write([_EMPTY_BLOCK])
            return
        self.response.headers["Content-Encoding"] = "gzip"
        # Level 0, since packs are compressed already.
        self._gzip = zlib.compressobj(0, wbits=16 + zlib.MAX_WBITS)
        await super().write([self._gzip.flush(zlib.Z_SYNC_FLUSH)])


def _encoded(gzip: "zlib._Compress", pieces: Pieces) -> list[bytes]:
    return [*map(gzip.compress, pieces), gzip.flush(zlib.Z_SYNC_FLUSH)]
