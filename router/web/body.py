"""A request's body, inflated piece by piece so that memory stays bounded."""

import asyncio
import zlib
from contextlib import suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError

from millpond.cluster.api.paths import quoted
from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import InvalidRequest, TooLarge

CHUNK = 256 * 1024
IDLE_TIMEOUT = web.AppKey("idle_timeout", float)
DRAIN_TIMEOUT = 30.0

_BROKEN = (OSError, HttpProcessingError, web.RequestPayloadError)


class RequestBody:
    """HTTP's `ByteSource`. It raises TooLarge before it has returned more than `limit` bytes."""

    def __init__(self, request: web.Request, setting: str, limit: int) -> None:
        """`setting` names the limit, which is of the inflated size."""
        encoding = request.headers.get("Content-Encoding", "identity").strip().lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise InvalidRequest(f"a body may be plain or gzip, not {quoted(encoding)}")
        self._inflater = None if encoding == "identity" else zlib.decompressobj(16 + zlib.MAX_WBITS)
        self._content = request.content
        self._limit = limit
        self._size = 0
        self._setting, self._announced = setting, 0 if self._inflater else request.content_length or 0
        self._timeout = request.app[IDLE_TIMEOUT]

    @property
    def exhausted(self) -> bool:
        return self._content.at_eof() and (self._inflater is None or self._inflater.eof)

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Cancelling it loses no byte."""
        chunk = await (self._receive() if self._inflater is None else self._inflate())
        self._size += len(chunk)
        # The first piece is let through, since the form of a push's refusal depends on its capabilities.
        if self._size > self._limit or (self._announced > self._limit and self._size > len(chunk)):
            raise TooLarge(
                f"the request is larger than the limit of {in_units(self._limit)} ({self._setting})"
            )
        return chunk

    async def drain(self) -> None:
        """Git does not read the response until it has sent everything."""
        with suppress(*_BROKEN):
            while not self._content.at_eof():
                async with asyncio.timeout(min(DRAIN_TIMEOUT, self._timeout)):
                    await self._content.readany()

    async def _receive(self) -> bytes:
        try:
            async with asyncio.timeout(self._timeout):
                return await self._content.readany()
        except TimeoutError:
            raise InvalidRequest(f"the client sent nothing for {self._timeout:g} s") from None
        except _BROKEN:
            raise InvalidRequest("the request is cut off") from None

    async def _inflate(self) -> bytes:
        inflater = self._inflater
        assert inflater is not None
        try:
            chunk = b"" if inflater.eof else inflater.decompress(inflater.unconsumed_tail, CHUNK)
            while not chunk and not inflater.eof:
                if not (data := await self._receive()):
                    raise InvalidRequest("the request is cut off in the middle of its gzip data")
                chunk = inflater.decompress(data, CHUNK)
        except zlib.error:
            raise InvalidRequest("the request is marked as gzip, but is not valid gzip") from None
        return chunk
