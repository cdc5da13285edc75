"""Git's pkt-line framing: four hex digits of length, then the payload."""

import re
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import suppress

from millpond.cluster.errors import InvalidRequest

FLUSH = b"0000"
DELIMITER = b"0001"
ARCHIVE_ACCEPTED = b"0008ACK\n" + FLUSH
"""What upload-archive sends before its side band."""
MAX_PACKET = 65520
DATA_BAND, PROGRESS_BAND, ERROR_BAND = 1, 2, 3

_LENGTH = re.compile(rb"[0-9a-fA-F]{4}")
_FULL_DATA_PACKETS = re.compile(rb"(?s)(?:2005\x01.{8192}|fff0\x01.{65515})*")
"""The two sizes in which git sends nearly all of a pack. `re` jumps over a payload without reading it."""


def packet(payload: bytes) -> bytes:
    return b"%04x%b" % (len(payload) + 4, payload)


def sideband(band: int, data: bytes) -> bytes:
    step = MAX_PACKET - 5
    return b"".join(packet(bytes([band]) + data[at : at + step]) for at in range(0, len(data), step))


def skip_pack_data(data: bytes | memoryview, at: int) -> int:
    """Past the whole packets of the data band that begin at `at`. A pack can have 130,000 for each GiB."""
    size = len(data)
    with suppress(IndexError, ValueError):
        while full := _FULL_DATA_PACKETS.match(data, at):
            at = full.end()
            if (
                data[at + 4] != DATA_BAND
                or not 4 < (length := int(bytes(data[at : at + 4]), 16)) <= size - at
            ):
                break
            at += length
    return at


def error_packet(message: str) -> bytes:
    """What a fetching client shows as `fatal: remote error: <message>`."""
    return packet(b"ERR " + message.encode(errors="replace")[: MAX_PACKET - 8])


def packet_length(header: bytes) -> int:
    if not _LENGTH.fullmatch(header) or (length := int(header, 16)) > MAX_PACKET or length in (2, 3):
        raise InvalidRequest(f"this is not Git's protocol: {header!r} is no pkt-line length")
    return length


def split(data: bytes) -> Iterator[bytes | None]:
    """Yield the payloads of a whole message, with None for each flush or delimiter."""
    at = 0
    while at < len(data):
        length = packet_length(data[at : at + 4])
        if at + length > len(data):
            raise InvalidRequest("the request is cut off in the middle of a pkt-line")
        yield data[at + 4 : at + length] if length >= 4 else None
        at += max(length, 4)


class PacketReader:
    """Reads packets from a stream, and then hands over whatever follows them."""

    def __init__(self, chunks: AsyncIterable[bytes]) -> None:
        self._chunks = aiter(chunks)
        self._buffer = bytearray()

    async def read(self) -> bytes | None:
        """Return the next payload, or None for a flush."""
        length = packet_length(await self._take(4))
        return await self._take(length - 4) if length >= 4 else None

    async def peek(self, count: int) -> bytes:
        """The next bytes, which stay to be read. There are fewer only if the stream ends."""
        while len(self._buffer) < count and (chunk := await anext(self._chunks, None)) is not None:
            self._buffer += chunk
        return bytes(self._buffer[:count])

    async def rest(self) -> AsyncIterator[bytes]:
        if self._buffer:
            yield bytes(self._buffer)
        async for chunk in self._chunks:
            yield chunk

    async def _take(self, count: int) -> bytes:
        while len(self._buffer) < count:
            chunk = await anext(self._chunks, None)
            if chunk is None:
                raise InvalidRequest("the request is cut off before the end of its commands")
            self._buffer += chunk
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken
