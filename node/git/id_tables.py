"""Reads the sorted tables of object ids in pack indexes and commit-graphs. Every function blocks."""

import binascii
import hashlib
import mmap
import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.ids import Ids

_SIGNATURE = b"\xfftOc\0\0\0\2"
_FAN_OUT = struct.Struct(">256I")
"""How many ids begin with each byte or a lower one. The ids follow it, in an index of version 2."""
_TABLE = len(_SIGNATURE) + _FAN_OUT.size
_IDS_AT_A_TIME = 8192


def object_ids(index: Path, object_format: ObjectFormat) -> Iterator[bytes]:
    """Batches of lines of hex ids."""
    width = _width(object_format)
    with index.open("rb") as stream:
        count = int.from_bytes(stream.read(_TABLE)[-4:])
        for start in range(0, count, _IDS_AT_A_TIME):
            yield _lines(stream.read(width * min(_IDS_AT_A_TIME, count - start)), width)


def ids_in_indexes(indexes: Iterable[Path], object_format: ObjectFormat) -> Ids:
    ids, width = Ids(), _width(object_format)
    for index in indexes:
        with index.open("rb") as stream:
            for start, end in pairwise([0, *_FAN_OUT.unpack_from(stream.read(_TABLE), len(_SIGNATURE))]):
                if end > start:
                    ids.add_lines(_lines(stream.read(width * (end - start)), width))
    return ids


def sample(index: Path, object_format: ObjectFormat, count: int) -> list[bytes]:
    """The first ids. Since they are hashes, these are as good as any."""
    return next(object_ids(index, object_format), b"").split()[:count]


def find_in_index(index: Path, oids: Iterable[bytes]) -> list[bytes]:
    """Those of the ids that the index lists. A file that is no index lists none."""
    with index.open("rb") as stream:
        header = stream.read(_TABLE)
        if len(header) < _TABLE or not header.startswith(_SIGNATURE):
            return []
        ends = [0, *_FAN_OUT.unpack_from(header, len(_SIGNATURE))]
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:

            def lists(oid: bytes) -> bool:
                width = len(oid)
                starts = range(_TABLE + width * ends[oid[0]], _TABLE + width * ends[oid[0] + 1], width)
                at = bisect_left(starts, oid, key=lambda start: data[start : start + width])
                return at < len(starts) and data[starts[at] : starts[at] + width] == oid

            return [oid for oid in oids if lists(binascii.unhexlify(oid))]


def commits_in_graph(graph: Path, object_format: ObjectFormat) -> Ids:
    """The file begins with a list of its chunks, each a name and an offset. OIDL has the ids."""
    ids, width = Ids(), _width(object_format)
    with graph.open("rb") as stream:
        chunks = list(struct.iter_unpack(">4sQ", stream.read(12 * (stream.read(8)[6] + 1))))
        start, end = next((start, end) for (name, start), (_, end) in pairwise(chunks) if name == b"OIDL")
        stream.seek(start)
        while batch := stream.read(min(width * _IDS_AT_A_TIME, end - stream.tell())):
            ids.add(_lines(batch, width).split())
    return ids


def _width(object_format: ObjectFormat) -> int:
    return hashlib.new(object_format).digest_size


def _lines(ids: bytes, width: int) -> bytes:
    return binascii.hexlify(ids, b"\n", width) + b"\n"
