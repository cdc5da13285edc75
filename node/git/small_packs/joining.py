"""Makes one pack of several, without inflating an object or looking for new deltas."""

import struct
from collections.abc import Collection, Iterable
from itertools import pairwise

from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.small_packs import encoding
from millpond.node.git.small_packs.encoding import INDEX_IDS_AT, INDEX_SIGNATURE, Entry
from millpond.node.git.small_packs.hashing import WIDTHS, NeedsGit

_DEEP = 16
"""A whole copy of an object replaces a delta at this depth, so that chains stay quick to read."""


def joined(packs: Iterable[Iterable[Entry]]) -> Collection[Entry]:
    """Every object once. In each pack and in the result, a base comes before its deltas."""
    entries: dict[bytes, Entry] = {}
    depths: dict[bytes, int] = {}
    for pack in packs:
        for entry in pack:
            if entry.oid not in entries or (entry.base is None and depths[entry.oid] >= _DEEP):
                entries[entry.oid] = entry
                depths[entry.oid] = 0 if entry.base is None else depths[entry.base] + 1
    return entries.values()


def entries_of(data: bytes, index: bytes, object_format: ObjectFormat) -> Collection[Entry]:
    """Of a stored pack whose two files match their digests."""
    width, count = WIDTHS[object_format], int.from_bytes(index[INDEX_IDS_AT - 4 : INDEX_IDS_AT])
    if not index.startswith(INDEX_SIGNATURE):
        raise NeedsGit("an index of another version")
    offsets = struct.unpack_from(f">{count}I", index, INDEX_IDS_AT + (width + 4) * count)
    starts = range(INDEX_IDS_AT, INDEX_IDS_AT + width * count, width)
    ids = {offset: index[at : at + width] for offset, at in zip(offsets, starts, strict=True)}
    entries: dict[bytes, Entry] = {}
    waiting = []
    for at, end in pairwise([*sorted(offsets), len(data) - width]):
        kind, size, base, start = encoding.read_header(data, at, width)
        entry = Entry(ids[at], kind, size, ids[at - base] if isinstance(base, int) else base, data[start:end])
        if entry.base is None or entry.base in entries:
            entries[entry.oid] = entry
        else:
            waiting.append(entry)
    # Git puts the bases of a thin pack at its end.
    while ready := [entry for entry in waiting if entry.base in entries and entry.oid not in entries]:
        entries.update((entry.oid, entry) for entry in ready)
    if len(entries) != count:
        raise NeedsGit("an object comes twice, or lacks its base")
    return entries.values()
