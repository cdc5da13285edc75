"""The journal's file format: a header, then one checksummed frame for each write."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import msgspec

from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import JournalRecord

VERSION = 2
MARKER_BYTES = 8

_BEFORE_CHECKED_MARKERS = 1
_MAGIC = b"MPONDJNL"
_HEADER = struct.Struct(f">8sI{MARKER_BYTES}s")
_FRAME = struct.Struct(f">{MARKER_BYTES}sIQQ")
_CHECKED = struct.Struct(">QQ")
_records = msgspec.msgpack.Decoder(JournalRecord)


@dataclass(frozen=True)
class _Frame:
    synced: int
    payload: memoryview
    end: int


def header(marker: bytes) -> bytes:
    """`marker` opens every frame. It is random, so that no command can pass for a frame."""
    return _HEADER.pack(_MAGIC, VERSION, marker)


def frame(marker: bytes, synced: int, record: JournalRecord) -> bytes:
    """`synced` is how many bytes of the file were durable before this write."""
    payload = msgspec.msgpack.encode(record)
    return _FRAME.pack(marker, _checksum(marker, synced, payload), synced, len(payload)) + payload


def replay(data: bytes) -> JournalRecord:
    """Fold a journal into one record, leaving out a torn tail."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise DamagedLog("the journal's header is damaged")
    _, version, marker = _HEADER.unpack_from(data)
    if version not in (_BEFORE_CHECKED_MARKERS, VERSION):
        raise DamagedLog(f"the journal has format {version}, and this release reads format {VERSION}")
    frame_at = partial(_frame_at, data, marker, marker if version == VERSION else b"")
    found = frame_at(_HEADER.size)
    if found is None:
        # It cannot be a torn write: the first frame is synced before the file gets its name.
        raise DamagedLog("the journal's first record is damaged")
    first = last = _record_in(found)
    entries, offset = first.entries, found.end
    while found := frame_at(offset):
        last = _record_in(found)
        kept = last.prev_index - first.prev_index
        if not 0 <= kept <= len(entries):
            raise DamagedLog(f"the journal's record at byte {offset} does not follow from those before it")
        entries[kept:] = last.entries
        offset = found.end
    if _was_synced(data, offset, marker, frame_at):
        raise DamagedLog(f"the journal is damaged at byte {offset}")
    return JournalRecord(last.term, last.vote, last.commit, first.prev_index, first.prev_term, entries)


def _record_in(found: _Frame) -> JournalRecord:
    try:
        return _records.decode(found.payload)
    except (ValueError, RecursionError) as error:
        raise DamagedLog(f"the journal's record before byte {found.end} is malformed: {error}") from None


def _checksum(marker: bytes, synced: int, payload: bytes | memoryview) -> int:
    # Without the marker, the same damage to its first two copies would hide every later frame.
    return zlib.crc32(payload, zlib.crc32(marker + _CHECKED.pack(synced, len(payload))))


def _frame_at(data: bytes, marker: bytes, checked_marker: bytes, offset: int) -> _Frame | None:
    start = offset + _FRAME.size
    if start > len(data):
        return None
    opening, checksum, synced, size = _FRAME.unpack_from(data, offset)
    payload = memoryview(data)[start : start + size]
    if opening != marker or len(payload) != size or checksum != _checksum(checked_marker, synced, payload):
        return None
    return _Frame(synced, payload, start + size)


def _was_synced(data: bytes, offset: int, marker: bytes, frame_at: Callable[[int], _Frame | None]) -> bool:
    # Unsynced writes reach the disk in any order, so an intact frame further on proves nothing by itself.
    position = offset
    while (position := data.find(marker, position + 1)) >= 0:
        later = frame_at(position)
        if later is not None and later.synced > offset:
            return True
    return False
