"""Entries, ref transactions and snapshots as bytes: a format version, then MessagePack."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import msgspec

from millpond.cluster.errors import MillpondError
from millpond.cluster.state.entries import Entry, RefUpdate
from millpond.cluster.state.machine import Snapshot
from millpond.cluster.state.records import EventBatch

FORMAT = 1
_SMALL_MAP = 0x80
"""MessagePack's header of a map, to which up to 15 fields are added."""
_ENCODED_AT_A_TIME = 256

T = TypeVar("T")


def _encode(value: object) -> bytes:
    return bytes([FORMAT]) + msgspec.msgpack.encode(value)


def _decode(data: bytes, kind: type[T], what: str) -> T:
    try:
        if data[:1] != bytes([FORMAT]):
            raise ValueError(f"its format is {int.from_bytes(data[:1])}, and this release reads {FORMAT}")
        return msgspec.msgpack.decode(memoryview(data)[1:], type=kind)
    except (ValueError, RecursionError) as error:
        raise MillpondError(f"cannot read {what}; if a newer release wrote it, upgrade: {error}") from None


def encode_entry(entry: Entry) -> bytes:
    return _encode(entry)


def decode_entry(data: bytes) -> Entry:
    return _decode(data, Entry, "a log entry")


def encode_updates(updates: Sequence[RefUpdate]) -> bytes:
    return _encode(updates)


def decode_updates(data: bytes) -> list[RefUpdate]:
    return _decode(data, list[RefUpdate], "a ref transaction")


def decode_some_updates(data: bytes, skip: int, limit: int) -> list[RefUpdate]:
    """Decode only one slice of a ref transaction, which is cheaper than decoding all of it."""
    raw = _decode(data, list[msgspec.Raw], "a ref transaction")[skip : skip + limit]
    return [msgspec.msgpack.decode(each, type=RefUpdate) for each in raw]


def encode_segment(batches: Sequence[EventBatch]) -> bytes:
    return _encode(batches)


def decode_segment(data: bytes) -> list[EventBatch]:
    return _decode(data, list[EventBatch], "a segment of events")


def encode_snapshot(snapshot: Snapshot) -> bytes:
    # As in every record, a field that has its default is left out, so that older releases can read the rest.
    fields = {
        field.encode_name: value
        for field in msgspec.structs.fields(Snapshot)
        if (value := getattr(snapshot, field.name)) != field.default
    }
    assert len(fields) <= 15, "a longer map has another header"
    pieces: list[bytes | memoryview] = [bytes([FORMAT, _SMALL_MAP + len(fields)])]
    for name, value in fields.items():
        pieces.append(msgspec.msgpack.encode(name))
        pieces += _in_pieces(value) if isinstance(value, list) else [msgspec.msgpack.encode(value)]
    return b"".join(pieces)


def _in_pieces(items: list[object]) -> Iterator[bytes | memoryview]:
    """One call for all of them would hold the GIL throughout, and so stall the event loop from any thread."""
    yield _array_header(len(items))
    for at in range(0, len(items), _ENCODED_AT_A_TIME):
        some = items[at : at + _ENCODED_AT_A_TIME]
        yield memoryview(msgspec.msgpack.encode(some))[len(_array_header(len(some))) :]


def _array_header(length: int) -> bytes:
    """MessagePack has one byte for each None."""
    return msgspec.msgpack.encode([None] * length)[: -length or None]


def decode_snapshot(data: bytes) -> Snapshot:
    return _decode(data, Snapshot, "a snapshot")
