"""The bytes of a pack and of its index, as `gitformat-pack` defines them. Ids are binary."""

import struct
import time
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.small_packs.hashing import NeedsGit, checksum
from millpond.node.storage import disk

COMMIT, TREE, BLOB, OFFSET_DELTA, ID_DELTA = 1, 2, 3, 6, 7
SIGNATURE = b"PACK\0\0\0\2"
HEADER_BYTES = len(SIGNATURE) + 4
INDEX_SIGNATURE = b"\xfftOc\0\0\0\2"
INDEX_IDS_AT = len(INDEX_SIGNATURE) + 256 * 4
"""The ids are followed by each entry's CRC, and then by each entry's offset."""
ENTRY_OVERHEAD = 48
"""The most that an entry of a small pack adds to the pack and its index, beyond its deflated bytes."""

_NAMES = {COMMIT: b"commit", TREE: b"tree", BLOB: b"blob"}
_MAX_SHIFT = 28
_COST_OF_AN_INSTRUCTION = 64


class OverBudget(NeedsGit):
    pass


@dataclass
class Budget:
    """Bounds the time that a small input can take. It counts the bytes that are inflated or unfolded."""

    left: int

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise OverBudget


class Object(NamedTuple):
    kind: int
    data: bytes

    def id(self, object_format: ObjectFormat) -> bytes:
        if self.kind not in _NAMES:
            raise NeedsGit("a tag, or an unknown type")
        return checksum(b"%b %d\0%b" % (_NAMES[self.kind], len(self.data), self.data), object_format)


class Entry(NamedTuple):
    """An object as a pack has it, apart from its place."""

    oid: bytes
    kind: int
    size: int
    """Of the object or the delta, inflated."""
    base: bytes | None
    deflated: bytes


class Header(NamedTuple):
    kind: int
    size: int
    base: int | bytes | None
    """A delta's distance from its base, or the base's id."""
    end: int


class WrittenPack(NamedTuple):
    pack: Pack
    contents: dict[File, bytes]


def read_header(data: bytes, at: int, width: int) -> Header:
    """Of the entry that begins at `at`. Raises IndexError if it is cut off."""
    first = data[at]
    kind, size, at = first >> 4 & 7, first & 15, at + 1
    if first & 128:
        high, at = _read_size(data, at)
        size |= high << 4
    if kind == ID_DELTA:
        return Header(kind, size, data[at : at + width], at + width)
    if kind != OFFSET_DELTA:
        return Header(kind, size, None, at)
    distance = data[at] & 127
    while data[at] & 128:
        if distance >> _MAX_SHIFT:
            raise NeedsGit("a delta's base is far away")
        at += 1
        distance = (distance + 1) << 7 | data[at] & 127
    return Header(kind, size, distance, at + 1)


def inflate(data: bytes | memoryview, size: int) -> tuple[bytes, int]:
    """The `size` bytes that the start of `data` inflates to, and how long that start is."""
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(data, size + 1)
    except zlib.error:
        raise NeedsGit("an entry cannot be inflated") from None
    if not inflater.eof or len(inflated) != size:
        raise NeedsGit("an entry is not of its size")
    return inflated, len(data) - len(inflater.unused_data)


def apply_delta(base: bytes, delta: bytes, max_size: int, budget: Budget) -> bytes:
    """Raises IndexError if it is cut off."""
    base_size, at = _read_size(delta, 0)
    size, at = _read_size(delta, at)
    if base_size != len(base) or not 0 < size <= max_size:
        raise NeedsGit("a delta has an unusual size")
    pieces, left, end = [], size, len(delta)
    while at < end:
        budget.spend(_COST_OF_AN_INSTRUCTION)
        command, at = delta[at], at + 1
        if command & 128:
            # Each of seven bits says whether one byte is given: four of the offset, then three of the length.
            fields = 0
            for place in range(7):
                if command >> place & 1:
                    fields |= delta[at] << 8 * place
                    at += 1
            offset, length = fields & 0xFFFFFFFF, fields >> 32 or 0x10000
            piece = base[offset : offset + length]
        else:
            piece, length, at = delta[at : at + command], command, at + command
        if not 0 < length == len(piece) <= left:
            raise NeedsGit("a delta has a faulty instruction")
        pieces.append(piece)
        left -= length
    if left:
        raise NeedsGit("a delta ends early")
    return b"".join(pieces)


def write_pack(entries: Collection[Entry], object_format: ObjectFormat) -> WrittenPack:
    """Each id must come once, and each base before its deltas."""
    pieces, at = [SIGNATURE, len(entries).to_bytes(4)], HEADER_BYTES
    offsets: dict[bytes, int] = {}
    crcs: dict[bytes, int] = {}
    for oid, kind, size, base, deflated in entries:
        if base is None:
            piece = _header(kind, size) + deflated
        else:
            piece = _header(OFFSET_DELTA, size) + _distance(at - offsets[base]) + deflated
        offsets[oid], crcs[oid] = at, zlib.crc32(piece)
        pieces.append(piece)
        at += len(piece)
    body = b"".join(pieces)
    name = checksum(body, object_format)
    data, index = body + name, _index(offsets, crcs, name, object_format)
    pack = Pack(name.hex(), len(entries), int(time.time()), disk.identify(data), disk.identify(index))
    return WrittenPack(pack, {pack.data: data, pack.index: index})


def _index(
    offsets: dict[bytes, int], crcs: dict[bytes, int], name: bytes, object_format: ObjectFormat
) -> bytes:
    ids, fan_out, filled = sorted(offsets), [], 0
    for count, oid in enumerate(ids):
        fan_out.append(count.to_bytes(4) * (oid[0] - filled))
        filled = oid[0]
    fan_out.append(len(ids).to_bytes(4) * (256 - filled))
    numbers = struct.pack(f">{2 * len(ids)}I", *map(crcs.__getitem__, ids), *map(offsets.__getitem__, ids))
    body = b"".join([INDEX_SIGNATURE, *fan_out, *ids, numbers, name])
    return body + checksum(body, object_format)


def _read_size(data: bytes, at: int) -> tuple[int, int]:
    size = 0
    for shift in range(0, _MAX_SHIFT, 7):
        byte, at = data[at], at + 1
        size |= (byte & 127) << shift
        if byte < 128:
            return size, at
    raise NeedsGit("a size is long")


def _header(kind: int, size: int) -> bytes:
    header, size = bytearray([kind << 4 | size & 15]), size >> 4
    while size:
        header[-1] |= 128
        header.append(size & 127)
        size >>= 7
    return bytes(header)


def _distance(distance: int) -> bytes:
    encoded = [distance & 127]
    while distance := distance >> 7:
        distance -= 1
        encoded.append(128 | distance & 127)
    return bytes(reversed(encoded))
