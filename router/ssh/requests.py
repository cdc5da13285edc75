"""Finds where each request ends in the one stream that a Git client sends over SSH.

Over HTTP each request has a body of its own. These classes are the `ByteSource`s that stand for those.
"""

import hashlib
from collections.abc import AsyncIterator, Callable
from typing import Protocol

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.git import pktline

_HASHES = {40: hashlib.sha1, 64: hashlib.sha256}
_SMALLEST_PACK = 12


class Silent(InvalidRequest):
    """The client has sent nothing for too long."""


class Input(Protocol):
    async def read(self, timeout: float | None = None) -> bytes:
        """Nothing at the end. Raises Silent. Cancelling it must lose no byte."""


class ClientStream:
    """Packets come whole, with their length. Any method may be cancelled."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._buffer = bytearray()

    async def has_request(self, timeout: float | None = None) -> bool:
        """A client that wants nothing more sends a lone flush, or just hangs up."""
        while len(self._buffer) < len(pktline.FLUSH) and (data := await self._source.read(timeout)):
            self._buffer += data
        return bool(self._buffer) and not self._buffer.startswith(pktline.FLUSH)

    async def has_ended(self) -> bool:
        if not self._buffer:
            self._buffer += await self._source.read()
        return not self._buffer

    async def packets(self) -> list[bytes]:
        """Those that have arrived, at least one. A flush is the last, if there is one."""
        while not (found := self._whole_packets()):
            if not (data := await self._source.read()):
                raise InvalidRequest("the request is cut off")
            self._buffer += data
        return found

    async def unframed(self) -> bytes:
        data = bytes(self._buffer) or await self._source.read()
        self._buffer.clear()
        return data

    def _whole_packets(self) -> list[bytes]:
        found, at, buffer = list[bytes](), 0, self._buffer
        while at + 4 <= len(buffer) and found[-1:] != [pktline.FLUSH]:
            end = at + max(pktline.packet_length(bytes(buffer[at : at + 4])), 4)
            if end > len(buffer):
                break
            found.append(bytes(buffer[at:end]))
            at = end
        del buffer[:at]
        return found


class SizeLimit:
    """Of one request, as the setting of this name has it."""

    def __init__(self, setting: str, limit: int) -> None:
        self._setting, self._limit = setting, limit
        self._size = 0

    def count(self, data: bytes) -> bytes:
        self._size += len(data)
        # The first piece is let through, since the form of a push's refusal depends on its capabilities.
        if self._size > max(self._limit, len(data)):
            raise TooLarge(
                f"the request is larger than the limit of {in_units(self._limit)} ({self._setting})"
            )
        return data


class Section:
    """The packets up to a flush, each as `rewrite` returns it."""

    def __init__(
        self, stream: ClientStream, limit: SizeLimit, rewrite: Callable[[bytes], bytes] = bytes
    ) -> None:
        self._stream, self._limit, self._rewrite = stream, limit, rewrite
        self.exhausted = False

    async def read(self) -> bytes:
        if self.exhausted:
            return b""
        packets = await self._stream.packets()
        data = self._limit.count(b"".join(map(self._rewrite, packets)))
        self.exhausted = packets[-1] == pktline.FLUSH
        return data


class Joined:
    """What has been read before, and then `end`."""

    def __init__(self, start: AsyncIterator[bytes], end: bytes) -> None:
        self._start, self._end = start, end
        self.exhausted = False

    async def read(self) -> bytes:
        if self.exhausted:
            return b""
        if chunk := await anext(self._start, b""):
            return chunk
        self.exhausted = True
        return self._end


class PushBody:
    """The commands, any push options, and a pack unless every command deletes.

    Git hangs up after its pack, but other clients wait for the report. So the pack ends where the bytes that
    have arrived end with the checksum of those before, which needs no inflating. The leader checks the pack.
    """

    def __init__(self, stream: ClientStream, limit: SizeLimit) -> None:
        self._stream, self._limit = stream, limit
        self._flushes_left = 1
        self._in_commands = True
        self._hash: hashlib._Hash | None = None
        """Of the pack so far without `_tail`. None while no command has needed a pack."""
        self._tail = b""
        self._pack_size = 0
        self._has_capabilities = False
        self._has_ended = False
        self.exhausted = False

    async def read(self) -> bytes:
        data = self._limit.count(await self._next())
        self.exhausted = self._has_ended
        return data

    async def drain(self) -> None:
        """Git does not read the report until it has sent everything."""
        while await self._next():
            pass

    async def _next(self) -> bytes:
        if self._has_ended:
            return b""
        if not self._flushes_left:
            data = await self._stream.unframed()
            self._has_ended = not data or self._ends_the_pack(data)
            return data
        packets = await self._stream.packets()
        for packet in packets:
            if packet == pktline.FLUSH:
                self._flushes_left, self._in_commands = self._flushes_left - 1, False
            elif self._in_commands and not packet.startswith(b"shallow ", 4):
                self._note_command(packet[4:])
        self._has_ended = not (self._flushes_left or self._hash)
        return b"".join(packets)

    def _note_command(self, line: bytes) -> None:
        command, _, capabilities = line.partition(b"\0")
        if not self._has_capabilities:
            self._has_capabilities = True
            self._flushes_left += b"push-options" in capabilities.split()
        new = b"".join(command.split(b" ")[1:2])
        if self._hash is None and new.strip(b"0") and len(new) in _HASHES:
            self._hash = _HASHES[len(new)]()

    def _ends_the_pack(self, data: bytes) -> bool:
        assert self._hash is not None
        width, held = self._hash.digest_size, self._tail + data
        self._hash.update(memoryview(held)[:-width])
        self._tail, self._pack_size = held[-width:], self._pack_size + len(data)
        return self._pack_size >= _SMALLEST_PACK + width and self._hash.digest() == self._tail
