"""The journal's bytes: a header, then one checksummed frame for each write."""

import struct
import zlib
from dataclasses import dataclass

import msgspec

from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import Record

VERSION = 1
MARKER_BYTES = 8

_MAGIC = b"MPONDJNL"
_HEADER = struct.Struct(f">8sI{MARKER_BYTES}s")
_FRAME = struct.Struct(f">{MARKER_BYTES}sIQQ")
_CHECKED = struct.Struct(">QQ")
_records = msgspec.msgpack.Decoder(Record)


@dataclass(frozen=True)
class _Frame:
    synced: int
    payload: memoryview
    end: int


def header(marker: bytes) -> bytes:
    """`marker` opens every frame. It is random, so that no command can pass for a frame."""
    return _HEADER.pack(_MAGIC, VERSION, marker)


def frame(marker: bytes, synced: int, record: Record) -> bytes:
    """`synced` is how many bytes of the file were durable before this write."""
    payload = msgspec.msgpack.encode(record)
    return _FRAME.pack(marker, _checksum(synced, payload), synced, len(payload)) + payload


def replay(data: bytes) -> Record:
    """Fold a journal into one record, leaving out a torn tail."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise DamagedLog("the journal's header is damaged")
    _, version, marker = _HEADER.unpack_from(data)
    if version != VERSION:
        raise DamagedLog(f"the journal has format {version}, and this release reads format {VERSION}")
    found = _frame_at(data, _HEADER.size, marker)
    if found is None:
        # This one was synced before the file got its name.
        raise DamagedLog("the journal's first record is damaged")
    first = last = _record_in(found)
    entries, offset = first.entries, found.end
    while found := _frame_at(data, offset, marker):
        last = _record_in(found)
        kept = last.prev_index - first.prev_index
        if not 0 <= kept <= len(entries):
            raise DamagedLog(f"the journal's record at byte {offset} does not follow from those before it")
        entries[kept:] = last.entries
        offset = found.end
    if _was_synced(data, offset, marker):
        raise DamagedLog(f"the journal is damaged at byte {offset}")
    return Record(last.term, last.vote, last.commit, first.prev_index, first.prev_term, entries)


def _record_in(found: _Frame) -> Record:
    try:
        return _records.decode(found.payload)
    except (ValueError, RecursionError) as error:
        raise DamagedLog(f"the journal's record before byte {found.end} is malformed: {error}") from None


def _checksum(synced: int, payload: bytes | memoryview) -> int:
    return zlib.crc32(payload, zlib.crc32(_CHECKED.pack(synced, len(payload))))


def _frame_at(data: bytes, offset: int, marker: bytes) -> _Frame | None:
    start = offset + _FRAME.size
    if start > len(data):
        return None
    opening, checksum, synced, size = _FRAME.unpack_from(data, offset)
    payload = memoryview(data)[start : start + size]
    if opening != marker or len(payload) != size or checksum != _checksum(synced, payload):
        return None
    return _Frame(synced, payload, start + size)


def _was_synced(data: bytes, offset: int, marker: bytes) -> bool:
    # Unsynced writes reach the disk in any order, so an intact frame further on proves nothing by itself.
    position = offset
    while (position := data.find(marker, position + 1)) >= 0:
        later = _frame_at(data, position, marker)
        if later is not None and later.synced > offset:
            return True
    return False
