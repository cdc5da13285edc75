"""Keeps a response from being silent for long, so that no proxy's read timeout ends a request that waits.

Git's protocol has a keepalive only in the side band. Before that, a fetch is sent padding, if its transport
has any. Neither carries content, so another node can still give the real response. A response that is ready
within the interval goes out as if there were no keepalives.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from millpond.cluster.errors import MillpondError
from millpond.cluster.git import pktline
from millpond.cluster.runtime.response_writer import FileRange
from millpond.router.git import packets
from millpond.router.git.spool import Spool
from millpond.router.proxy.sink import ByteSink, Pieces, SinkWrapper

SendPadding = Callable[[], Awaitable[None]]
"""Sends bytes that the client's transport drops before git sees them. The first call begins the sink."""

SendFile = Callable[[FileRange], Awaitable[None]]
"""Like the sink's `write`, for bytes that need not pass through this process. Never used after padding."""

Predict = Callable[[], bytes | None]
"""The packets that come before the side band in a response, if they are certain."""

_EMPTY_DATA = pktline.packet(bytes([pktline.DATA_BAND]))


@contextmanager
def sending(keepalives: Callable[[], Awaitable[None]]) -> Iterator[None]:
    async def run() -> None:
        # The request itself meets the same failure, and reports it.
        with suppress(ConnectionError, TimeoutError, MillpondError):
            await keepalives()

    task = asyncio.create_task(run())
    try:
        yield
    finally:
        task.cancel()


async def for_push(sink: ByteSink, spool: Spool, interval: float) -> None:
    while (quiet := time.monotonic() - spool.received_at) < interval:
        await asyncio.sleep(interval - quiet)
    # Read it all first: a proxy times out an unread body, and stops sending it once a response begins.
    await spool.fill(math.inf)
    if await packets.push_has_sideband(pktline.PacketReader(spool.chunks())):
        while True:
            await sink.write([_EMPTY_DATA])
            await asyncio.sleep(interval)


class FetchSink(SinkWrapper):
    """A `ByteSink` that puts keepalives into a node's advertisement, pack or archive, for another sink.

    Unless the response began with padding or is a listing, only whole packets are passed on, so a keepalive
    never lands in the middle of one.
    """

    def __init__(
        self,
        sink: ByteSink,
        interval: float,
        send_padding: SendPadding | None,
        silent_since: float,
        send_file: SendFile | None = None,
    ) -> None:
        super().__init__(sink)
        self._interval = interval
        self._send_padding = send_padding
        self._send_file = send_file
        self._is_padded = self.is_listing = False
        self._sent_at = silent_since
        self._lock = asyncio.Lock()
        self._packets = packets.WholePackets()
        self._sent_ahead: bytes | None = None
        """The response's start, if it was predicted and sent, until the node's own copy arrives."""

    def expect_listing(self) -> None:
        """A list of refs has no side band, so its packets, one for each ref, need not be followed."""
        self.is_listing = True

    async def send_keepalives(self, predict: Predict, is_likely_to_fail: Callable[[], bool]) -> None:
        """Runs until it is cancelled.

        After the first keepalive the transport can no longer report an error in its own way, such as by an
        HTTP status. So a request that is likely to fail gets one more interval.
        """
        latest = self._sent_at + 2 * self._interval
        await asyncio.sleep(self._sent_at + self._interval - time.monotonic())
        while not self.has_begun and is_likely_to_fail() and time.monotonic() < latest:
            await asyncio.sleep(self._interval / 40)
        while True:
            await asyncio.sleep(self._sent_at + self._interval - time.monotonic())
            async with self._lock:
                if time.monotonic() - self._sent_at >= self._interval:
                    await self._send_keepalive(predict)

    async def write(self, pieces: Pieces) -> None:
        async with self._lock:
            if ready := self._ready_to_send(pieces):
                await self._send(ready)

    async def try_send_file(self, file_range: FileRange) -> bool:
        """For whole packets that end within the side band. If False, they must be read and written."""
        async with self._lock:
            is_in_sideband = self._packets.in_sideband and not (self._is_padded or self._sent_ahead)
            if not (self._send_file and is_in_sideband):
                return False
            await self._send_file(file_range)
            self._sent_at = time.monotonic()
            return True

    async def finish(self, rest: bytes = b"") -> None:
        async with self._lock:
            if self.has_begun:
                await self._sink.finish(b"".join([*self._ready_to_send([rest]), self._packets.rest()]))
            else:
                await self._sink.finish(self._packets.rest() + rest)

    async def _send(self, pieces: Pieces) -> None:
        if any(pieces):
            await self._sink.write(pieces)
        self._sent_at = time.monotonic()

    async def _send_keepalive(self, predict: Predict) -> None:
        """Sends nothing where the protocol has no room for one."""
        is_first = not self.has_begun and not self._packets.rest()
        packet = b""
        if self._send_padding and (is_first or self._is_padded):
            self._is_padded = True
            await self._send_padding()
        elif is_first:
            self._sent_ahead = None if self.is_listing else predict()
            packet = self._sent_ahead or b""
        elif self.has_begun and (self._sent_ahead or self._packets.in_sideband):
            packet = _EMPTY_DATA
        await self._send([packet])

    def _ready_to_send(self, pieces: Pieces) -> Pieces:
        if self._is_padded or self.is_listing:
            return pieces
        whole = self._packets.take(pieces)
        if not (whole and self._sent_ahead):
            return whole
        start, sent, self._sent_ahead = b"".join(whole), self._sent_ahead, None
        if start.startswith(sent):
            return [start[len(sent) :]]
        if sent.startswith(start):
            self._sent_ahead = sent[len(start) :]
            return []
        # Only an ERR packet comes in its place. The client is in the side band by now, so use the error band.
        message = (next(pktline.split(start)) or b"").removeprefix(b"ERR ")
        return [pktline.sideband(pktline.ERROR_BAND, message + b"\n"), pktline.FLUSH]
