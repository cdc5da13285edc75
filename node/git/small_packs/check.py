"""Checks a small pack with no process. It accepts only what `index-pack --strict` surely would."""

import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Protocol

from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.small_packs import encoding, ordinary
from millpond.node.git.small_packs.encoding import (
    COMMIT,
    HEADER_BYTES,
    SIGNATURE,
    TREE,
    Budget,
    Entry,
    Object,
)
from millpond.node.git.small_packs.hashing import WIDTHS, NeedsGit, checksum

MAX_PACK = 64 * 1024
MAX_OBJECT = 512 * 1024
_MAX_OBJECTS = 256
_MAX_ENTRY_BYTES = 96 * 1024
"""With the bases of a thin pack. The result must fit into a log entry, with its index."""
_MAX_LOOKUPS = 256


class Stored(Protocol):
    """The objects of a repository and its pool. Each method raises `NeedsGit` if the object is not there."""

    def read(self, oid: bytes) -> Object: ...

    def kind_of(self, oid: bytes) -> int: ...


@dataclass(frozen=True)
class CheckedPack:
    """Its objects are well formed, and all that they refer to is in it or stored."""

    entries: list[Entry]
    """With the bases that a thin pack lacked, each before its deltas."""
    objects: dict[bytes, Object]
    parents: dict[bytes, list[bytes]]
    """Of each commit that was sent."""

    def leads_to(self, newer: bytes, older: bytes) -> bool:
        """Whether this pack alone shows that `older` is an ancestor of `newer`."""
        seen, waiting = {newer}, [newer]
        while waiting:
            found = set(self.parents.get(waiting.pop(), ())) - seen
            seen |= found
            waiting += found
        return older in seen


def check(
    data: bytes,
    object_format: ObjectFormat,
    stored: Stored,
    commits: Iterable[bytes],
    max_size: int,
    budget: int,
) -> CheckedPack:
    """`commits` must be commits too. No object may have more than `max_size` bytes.

    `budget` is for all objects, deltas and bases together.
    """
    body_size = len(data) - WIDTHS[object_format]
    body = data[:body_size]
    if not (HEADER_BYTES <= body_size <= MAX_PACK and data.startswith(SIGNATURE)):
        raise NeedsGit("no small pack")
    if checksum(body, object_format) != data[body_size:]:
        raise NeedsGit("a wrong checksum")
    reader = _Reader(object_format, stored, min(max_size, MAX_OBJECT), Budget(budget))
    try:
        reader.read(body)
    except IndexError:
        raise NeedsGit("an entry is cut off") from None
    return CheckedPack(reader.entries, reader.objects, reader.require_connected(commits))


class _Reader:
    def __init__(self, object_format: ObjectFormat, stored: Stored, max_size: int, budget: Budget) -> None:
        self._format, self._width = object_format, WIDTHS[object_format]
        self._stored = stored
        self._max_size = max_size
        self._budget = budget
        self._bases: set[bytes] = set()
        """Those of `objects` that were read from `stored`."""
        self.entries: list[Entry] = []
        self.objects: dict[bytes, Object] = {}

    def read(self, body: bytes) -> None:
        at, count, view = HEADER_BYTES, int.from_bytes(body[len(SIGNATURE) : HEADER_BYTES]), memoryview(body)
        if count > _MAX_OBJECTS:
            raise NeedsGit("many objects")
        ids_by_offset: dict[int, bytes] = {}
        for _ in range(count):
            kind, size, base, start = encoding.read_header(body, at, self._width)
            if size > self._max_size:
                raise NeedsGit("a large object")
            self._budget.spend(size)
            inflated, length = encoding.inflate(view[start:], size)
            if isinstance(base, int) and (base := ids_by_offset.get(at - base)) is None:
                raise NeedsGit("a delta's base is no entry")
            if base is None:
                found = Object(kind, inflated)
            else:
                kind, original = self.objects.get(base) or self._add_base(base)
                found = Object(kind, encoding.apply_delta(original, inflated, self._max_size, self._budget))
                self._budget.spend(len(found.data))
            oid = ids_by_offset[at] = found.id(self._format)
            at = start + length
            self._add(Entry(oid, kind, size, base, body[start:at]), found)
        if at != len(body) or sum(len(entry.deflated) for entry in self.entries) > _MAX_ENTRY_BYTES:
            raise NeedsGit("bytes follow the last entry, or the bases are large")

    def require_connected(self, commits: Iterable[bytes]) -> dict[bytes, list[bytes]]:
        """Return each new commit's parents."""
        links, parents, trees = {(oid, COMMIT) for oid in commits}, {}, []
        for oid, (kind, data) in self.objects.items():
            if oid in self._bases:
                continue
            if kind == TREE:
                trees.append(data)
            elif kind == COMMIT:
                tree, parents[oid] = ordinary.read_commit(data, self._width)
                links.add((tree, TREE))
                links.update((parent, COMMIT) for parent in parents[oid])
        stored_entries = self._stored_entries(parents.values()) if trees else ()
        for data in trees:
            links.update(ordinary.links_of_tree(data, self._width, stored_entries))
        if sum(oid not in self.objects for oid, _ in links) > _MAX_LOOKUPS:
            raise NeedsGit("many links to stored objects")
        for oid, kind in links:
            if kind != (self.objects[oid].kind if oid in self.objects else self._stored.kind_of(oid)):
                raise NeedsGit("a link to an object of another type")
        return parents

    def _stored_entries(self, parents: Iterable[list[bytes]]) -> Collection[bytes]:
        """Entries of stored trees that the new ones are likely to repeat. Their objects are stored too."""
        trees = [found for oid in self._bases if (found := self.objects[oid]).kind == TREE]
        if not trees and (oid := next((p for each in parents for p in each if p not in self.objects), None)):
            parent = self._read_stored(oid)
            trees = [self._read_stored(ordinary.read_commit(parent.data, self._width).tree)]
        return {
            entry
            for kind, data in trees
            if kind == TREE
            for entry in ordinary.tree_entries(data, self._width)
        }

    def _read_stored(self, oid: bytes) -> Object:
        found = self._stored.read(oid)
        self._budget.spend(len(found.data))
        return found

    def _add_base(self, oid: bytes) -> Object:
        found = self._read_stored(oid)
        self._bases.add(oid)
        self._add(Entry(oid, found.kind, len(found.data), None, _deflate(found)), found)
        return found

    def _add(self, entry: Entry, found: Object) -> None:
        if entry.oid in self.objects:
            raise NeedsGit("an object comes twice")
        self.objects[entry.oid] = found
        self.entries.append(entry)


def _deflate(found: Object) -> bytes:
    """Most of a tree is ids, which do not shrink."""
    return zlib.compress(found.data, zlib.Z_BEST_SPEED if found.kind == TREE else zlib.Z_DEFAULT_COMPRESSION)
