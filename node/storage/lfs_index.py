"""The format of an LFS index: `MLFS`, a version in four bytes, and then one row for each object, by id.

A row has the SHA-256 (32 bytes), the size (8), a date in seconds (8) and a flag (1). Numbers are big-endian.
The functions that take a path block.
"""

import hashlib
import heapq
import mmap
import os
import struct
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

from millpond.cluster.state.records import File, LfsIndex

HEADER = b"MLFS\0\0\0\1"
_ROW = struct.Struct(">32sQQ?")
_ID = 32
_ROWS_AT_A_TIME = 4096
_QUICK_TO_SCAN = 16 * 1024


class BadIndex(ValueError):
    """The file is damaged, or is no index."""


class Row(NamedTuple):
    """One object that a repository can read."""

    oid: bytes
    """Not in hex."""
    size: int
    date: int
    """When it was last uploaded or renewed. The grace period runs from here."""
    is_renewed: bool = False
    """It was there already, so a stored pointer does not show that this date's push has come."""

    @classmethod
    def of(cls, file: File, date: int, *, is_renewed: bool = False) -> "Row":
        return cls(bytes.fromhex(file.digest), file.size, date, is_renewed)

    @property
    def file(self) -> File:
        return File(self.oid.hex(), self.size)


@dataclass(frozen=True)
class NewIndex:
    """An index that is in no store yet."""

    index: LfsIndex
    data: bytes

    def rows(self) -> Iterator[Row]:
        return _unpacked(self.data)


def build(rows: Iterable[Row], uncounted: Collection[bytes] = ()) -> NewIndex:
    """Of at least one row, in any order. `uncounted` has the ids that the repository lists already."""
    made = build_sorted(merged([sorted(rows)]), uncounted)
    assert made is not None
    return made


def build_sorted(rows: Iterable[Row], uncounted: Collection[bytes] = ()) -> NewIndex | None:
    """For rows that `merged` yields. None if there are none."""
    data, objects, size, oldest = bytearray(HEADER), 0, 0, None
    for row in rows:
        data += _ROW.pack(*row)
        oldest = row.date if oldest is None else min(oldest, row.date)
        if row.oid not in uncounted:
            objects, size = objects + 1, size + row.size
    if oldest is None:
        return None
    file = File(hashlib.sha256(data).hexdigest(), len(data))
    return NewIndex(LfsIndex(file, objects, size, oldest), bytes(data))


def merged(lists: Iterable[Iterable[Row]]) -> Iterator[Row]:
    """Sorted lists as one, with the latest row of each object."""
    return (max(rows) for _, rows in groupby(heapq.merge(*lists), key=itemgetter(0)))


def count(file: File) -> int:
    """How many rows an index has."""
    return (file.size - len(HEADER)) // _ROW.size


def read(index: Path | bytes, digest: str) -> Iterator[Row]:
    """A file is opened and checked at once. So a damaged one yields no row, and a deletion does no harm."""
    if isinstance(index, bytes):
        return _unpacked(index)
    with index.open("rb") as stream:
        return read_open(stream, digest)


def read_open(stream: BinaryIO, digest: str) -> Iterator[Row]:
    """The caller may close the file before it reads the rows."""
    data = _mapped(stream.fileno(), stream.seek(0, os.SEEK_END))
    if hashlib.sha256(data).hexdigest() != digest:
        data.close()
        raise BadIndex(f"LFS index {digest[:12]} does not match its checksum")
    return _rows(data)


def _unpacked(data: bytes) -> Iterator[Row]:
    return map(Row._make, _ROW.iter_unpack(memoryview(data)[len(HEADER) :]))


def _rows(data: mmap.mmap) -> Iterator[Row]:
    step, last = _ROW.size * _ROWS_AT_A_TIME, b""
    with data:
        for start in range(len(HEADER), len(data), step):
            for row in map(Row._make, _ROW.iter_unpack(data[start : start + step])):
                if row.oid <= last:
                    raise BadIndex("the rows of an LFS index are not in order, with each object once")
                last = row.oid
                yield row


def find(index: Path | bytes, oids: Iterable[bytes]) -> list[Row]:
    """The rows of those of the objects that the index lists. The time hardly depends on its size."""
    if isinstance(index, bytes) and len(index) <= _QUICK_TO_SCAN:
        oids = [oid for oid in oids if oid in index]
        if not oids:
            return []
    with _opened(index) as data:
        starts = ((oid, _start_of(data, oid)) for oid in oids)
        return [Row._make(_ROW.unpack_from(data, at)) for oid, at in starts if data[at : at + _ID] == oid]


def ids_between(index: Path, first: bytes, last: bytes) -> list[bytes]:
    """With both ends. It is much quicker than reading rows."""
    with _opened(index) as data:
        return [
            data[at : at + _ID]
            for at in range(_start_of(data, first), _start_of(data, last + b"\0"), _ROW.size)
        ]


def _start_of(data: bytes | mmap.mmap, oid: bytes) -> int:
    """Where the object's row is, or would be."""
    starts = range(len(HEADER), len(data), _ROW.size)
    return len(HEADER) + _ROW.size * bisect_left(starts, oid, key=lambda start: data[start : start + _ID])


def _opened(index: Path | bytes) -> AbstractContextManager[bytes | mmap.mmap]:
    if isinstance(index, bytes):
        return nullcontext(index)
    descriptor = os.open(index, os.O_RDONLY)
    try:
        return _mapped(descriptor, os.fstat(descriptor).st_size)
    finally:
        os.close(descriptor)


def _mapped(descriptor: int, size: int) -> mmap.mmap:
    if size > len(HEADER) and (size - len(HEADER)) % _ROW.size == 0:
        data = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
        if data[: len(HEADER)] == HEADER:
            return data
        data.close()
    raise BadIndex("the file is not an LFS index of version 1")
