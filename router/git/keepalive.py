"""Answers that are never silent for long, so that no proxy's read timeout ends a request that waits.

Git's protocol has a keepalive only in the side band. Before that, a fetch is sent empty gzip blocks, which
the client's HTTP library drops. Neither says anything, so another node can still give the real answer.
An answer that is ready within the interval goes out as if there were no keepalives.
"""

import asyncio
import math
import re
import time
import zlib
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from aiohttp import web

from millpond.cluster.errors import MillpondError
from millpond.cluster.git import pktline
from millpond.router.git import packets
from millpond.router.git.spool import Spool
from millpond.router.web.stream import Pieces, Stream

_EMPTY_DATA = pktline.packet(bytes([pktline.DATA_BAND]))
_EMPTY_BLOCK = b"\0\0\0\xff\xff"
_GZIP = re.compile(r"(?:^|,)\s*gzip\s*(?:;\s*q=(?:1|0\.0*[1-9])[\d.]*\s*)?(?:,|$)", re.IGNORECASE)


@contextmanager
def sending(keepalives: Callable[[], Awaitable[None]]) -> Iterator[None]:
    async def run() -> None:
        # The handler meets the same failure, and reports it.
        with suppress(ConnectionError, MillpondError):
            await keepalives()

    task = asyncio.create_task(run())
    try:
        yield
    finally:
        task.cancel()


async def for_push(stream: Stream, spool: Spool, interval: float) -> None:
    while (quiet := time.monotonic() - spool.received_at) < interval:
        await asyncio.sleep(interval - quiet)
    # A proxy also gives up on a body that is not taken, and stops sending it once an answer begins.
    await spool.fill(math.inf)
    if await packets.push_has_sideband(pktline.PacketReader(spool.chunks())):
        while True:
            await stream.write([_EMPTY_DATA])
            await asyncio.sleep(interval)


class FetchStream(Stream):
    """For a list of refs or a pack. What is written to it is the answer as a node gives it."""

    def __init__(self, request: web.Request, headers: Mapping[str, str], interval: float) -> None:
        super().__init__(request, headers)
        self._interval, self._sent_at = interval, time.monotonic()
        self._turn = asyncio.Lock()
        self._packets = packets.WholePackets()
        self._gzip: zlib._Compress | None = None
        self._sent_ahead: bytes | None = None
        """The answer's first packet, from when it was sent until the node's own has come."""

    async def keepalives(self, spool: Spool | None, is_likely_to_fail: Callable[[], bool]) -> None:
        """The first fixes the status at 200, so a refusal that is about to come gets one more interval."""
        latest = self._sent_at + 2 * self._interval
        await asyncio.sleep(self._sent_at + self._interval - time.monotonic())
        while not self.has_begun and is_likely_to_fail() and time.monotonic() < latest:
            await asyncio.sleep(self._interval / 40)
        while True:
            await asyncio.sleep(self._sent_at + self._interval - time.monotonic())
            async with self._turn:
                if time.monotonic() - self._sent_at >= self._interval:
                    await self._send([self._keepalive() if self.has_begun else self._opening(spool)])

    async def write(self, pieces: Pieces) -> None:
        async with self._turn:
            if encoded := self._encode(pieces):
                await self._send(encoded)

    async def finish(self, rest: bytes = b"") -> web.StreamResponse:
        async with self._turn:
            if not self.has_begun:
                return await super().finish(self._packets.rest() + rest)
            pieces = [*self._encode([rest]), self._gzip.flush() if self._gzip else self._packets.rest()]
            return await super().finish(b"".join(pieces))

    async def _send(self, pieces: Pieces) -> None:
        if any(pieces):
            await super().write(pieces)
        self._sent_at = time.monotonic()

    def _opening(self, spool: Spool | None) -> bytes:
        if self._packets.rest():
            return b""
        if _GZIP.search(self.request.headers.get("Accept-Encoding", "")):
            self.response.headers["Content-Encoding"] = "gzip"
            # Packs are compressed already.
            self._gzip = zlib.compressobj(0, wbits=16 + zlib.MAX_WBITS)
            return self._gzip.flush(zlib.Z_SYNC_FLUSH)
        if spool and isinstance(body := spool.body(), bytes):
            self._sent_ahead = packets.packet_before_pack(body)
        return self._sent_ahead or b""

    def _keepalive(self) -> bytes:
        if self._gzip:
            return _EMPTY_BLOCK
        return _EMPTY_DATA if self._sent_ahead or self._packets.in_sideband else b""

    def _encode(self, pieces: Pieces) -> Pieces:
        if self._gzip:
            return [*map(self._gzip.compress, pieces), self._gzip.flush(zlib.Z_SYNC_FLUSH)]
        whole = self._packets.take(pieces)
        if not (whole and self._sent_ahead):
            return whole
        start, sent, self._sent_ahead = b"".join(whole), self._sent_ahead, None
        if start.startswith(sent):
            return [start[len(sent) :]]
        # Only an error comes in its place, and in the side band that has another form.
        complaint = (next(pktline.split(start)) or b"").removeprefix(b"ERR ")
        return [pktline.sideband(pktline.ERROR_BAND, complaint + b"\n"), pktline.FLUSH]
