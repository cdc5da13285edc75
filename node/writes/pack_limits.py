"""Enforces the size limits on a pack as it streams in, so that git never starts on too large an object."""

import hashlib
import zlib
from collections.abc import AsyncIterator, Generator

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import ObjectFormat
from millpond.cluster.state.rejections import object_too_large
from millpond.node.git.quarantine import BadPack

_OFFSET_DELTA, _ID_DELTA = 6, 7
_FED_AT_A_TIME, _INFLATED_AT_A_TIME = 8 * 1024, 256 * 1024
_MAX_DELTA_HEADER = 32
_MAX_SHIFT = 57
"""index-pack takes a size that is padded beyond this, but no other git command can then read the object."""
_EMPTY_PACK = 12 + 32
# Deflate can shrink by a factor of a thousand, so only very little is inflated on the event loop.
_ON_THE_LOOP = 2 * 1024

_Step = Generator[None, None, None]


class ObjectSizes:
    """Parses a pack chunk by chunk, and raises BadPack at an object over the limit. It keeps no chunk."""

    def __init__(self, limit: int, object_format: ObjectFormat, *, notes_bases: bool = False) -> None:
        self.expected = 0
        self.seen = 0
        """How many objects have been parsed, of the `expected` number."""
        self.bases: set[bytes] = set()
        """The ids of delta bases. It stays empty without `notes_bases`."""
        self._notes_bases = notes_bases
        self._limit = limit
        self._id_bytes = hashlib.new(object_format).digest_size
        self._data = b""
        self._at = 0
        self._steps = self._pack()

    def feed(self, chunk: bytes) -> None:
        self._data, self._at = chunk, 0
        try:
            next(self._steps, None)
        except zlib.error as error:
            raise _corrupt(str(error)) from None
        finally:
            self._data = b""

    def _pack(self) -> _Step:
        header = bytearray()
        for _ in range(12):
            header.append((yield from self._byte()))
        self.expected = int.from_bytes(header[8:])
        for _ in range(self.expected):
            yield from self._entry()
            self.seen += 1

    def _entry(self) -> _Step:
        byte = yield from self._byte()
        kind = byte >> 4 & 7
        size = byte & 15
        shift = 4
        while byte & 128:
            if shift > _MAX_SHIFT:
                raise _corrupt("an object's size is too long")
            byte = yield from self._byte()
            size, shift = size | (byte & 127) << shift, shift + 7
        self._check(size)
        if kind == _OFFSET_DELTA:
            while (yield from self._byte()) & 128:
                pass
        elif kind == _ID_DELTA:
            base = bytearray()
            for _ in range(self._id_bytes):
                base.append((yield from self._byte()))
            if self._notes_bases:
                self.bases.add(base.hex().encode())
        start = yield from self._inflate(size)
        if kind in (_OFFSET_DELTA, _ID_DELTA):
            self._check(_size_after_delta(start))

    def _byte(self) -> Generator[None, None, int]:
        while self._at == len(self._data):
            yield
        self._at += 1
        return self._data[self._at - 1]

    def _inflate(self, size: int) -> Generator[None, None, bytes]:
        """Only inflating shows where an entry ends. Return its first bytes."""
        inflater, start = zlib.decompressobj(), b""
        while not inflater.eof:
            while self._at == len(self._data):
                yield
            piece = self._data[self._at : self._at + _FED_AT_A_TIME]
            self._at += len(piece)
            while True:
                inflated = inflater.decompress(piece, _INFLATED_AT_A_TIME)
                start += inflated[: _MAX_DELTA_HEADER - len(start)]
                if (size := size - len(inflated)) < 0:
                    raise _corrupt("an object is larger than it says")
                piece = inflater.unconsumed_tail
                if inflater.eof or not (piece or len(inflated) == _INFLATED_AT_A_TIME):
                    break
        self._at -= len(inflater.unused_data)
        return start

    def _check(self, size: int) -> None:
        if size > self._limit:
            raise BadPack(object_too_large(size, self._limit))


def _corrupt(fault: str) -> BadPack:
    return BadPack(f"the pack is corrupt ({fault})")


def _size_after_delta(start: bytes) -> int:
    """A delta opens with two sizes, its base's and its result's, in groups of seven bits."""
    sizes, shift = [0], 0
    for byte in start:
        sizes[-1] |= (byte & 127) << shift
        shift += 7
        if not byte & 128:
            if len(sizes) == 2:
                return sizes[1]
            sizes, shift = [*sizes, 0], 0
    raise _corrupt("a delta has no proper header")


async def within_limits(
    pack: AsyncIterator[bytes], sizes: ObjectSizes, room: int | None, over_quota: str
) -> AsyncIterator[bytes]:
    """`room` is what the repository's quota leaves. A pack with no objects takes none."""
    received = 0
    async for chunk in pack:
        received += len(chunk)
        if room is not None and received > max(room, _EMPTY_PACK):
            raise BadPack(over_quota)
        if len(chunk) <= _ON_THE_LOOP:
            sizes.feed(chunk)
        else:
            await blocking(sizes.feed, chunk)
        yield chunk
