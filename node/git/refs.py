"""All the refs of a repository at one moment, and Git's packed-refs format."""

import hashlib
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from heapq import merge
from itertools import chain
from typing import NamedTuple

from millpond.cluster.git.refnames import TAGS
from millpond.cluster.state.codec import encode_updates
from millpond.cluster.state.entries import RefUpdate
from millpond.cluster.state.records import NO_REFS, REFS_SUM_BYTES

PACKED_HEADER = b"# pack-refs with: peeled fully-peeled sorted \n"

_PACKED_REF = re.compile(rb"^([0-9a-f]{40,64}) ([^\n]+)\n(?:\^([0-9a-f]{40,64})\n)?", re.MULTILINE)
_MAX_RECENT = 256
_MODULUS = 1 << 8 * REFS_SUM_BYTES


class Ref(NamedTuple):
    oid: bytes
    peeled: bytes | None = None


def _fingerprint(name: bytes, ref: Ref | None) -> int:
    """Summed over the refs. In a narrower sum, or an XOR, a pusher could make names cancel out."""
    if ref is None:
        return 0
    return int.from_bytes(
        hashlib.shake_128(b"%b %b %b" % (ref.oid, ref.peeled or b"", name)).digest(REFS_SUM_BYTES)
    )


def _starting_with(names: list[bytes], prefix: bytes) -> Iterator[bytes]:
    for at in range(bisect_left(names, prefix), len(names)):
        if not names[at].startswith(prefix):
            return
        yield names[at]


class RefTable:
    """Immutable, so that a reader holds one generation however long it takes.

    A changed table shares the large base with its predecessor and keeps its own few recent changes, so a
    push costs the same however many refs there are. The checksum comes from a sum for that reason too.
    """

    def __init__(self) -> None:
        self._base: dict[bytes, Ref] = {}
        self._base_names: list[bytes] = []
        self._recent: dict[bytes, Ref | None] = {}
        self._recent_names: list[bytes] = []
        self._sum = 0
        self.checksum = NO_REFS
        self.tags_checksum = 0
        """Of the refs under refs/tags/ alone."""

    @classmethod
    def parse(cls, packed_refs: bytes) -> "RefTable":
        """Damage is not reported here. It shows as a checksum that the log does not know."""
        found = _PACKED_REF.finditer(packed_refs)
        return cls().changed({match[2]: Ref(match[1], match[3]) for match in found})

    @property
    def is_large(self) -> bool:
        """Whether a pass over all of it is too slow for the event loop."""
        return len(self._base) > 2000

    @property
    def is_due_for_a_pass(self) -> bool:
        """Whether a small change may copy the whole of a large table."""
        return self.is_large and len(self._recent) > _MAX_RECENT // 2

    def get(self, name: bytes) -> Ref | None:
        return self._recent[name] if name in self._recent else self._base.get(name)

    def under(self, prefix: bytes = b"") -> Iterator[tuple[bytes, Ref]]:
        """In Git's order, which is that of the bytes."""
        names: Iterable[bytes] = _starting_with(self._base_names, prefix)
        if added := [name for name in _starting_with(self._recent_names, prefix) if name not in self._base]:
            names = merge(names, added)
        return ((name, ref) for name in names if (ref := self.get(name)))

    def under_each(self, *prefixes: bytes) -> Iterator[tuple[bytes, Ref]]:
        """Each ref once, even where one prefix covers another."""
        widest: list[bytes] = []
        for prefix in sorted(prefixes):
            if not widest or not prefix.startswith(widest[-1]):
                widest.append(prefix)
        return chain.from_iterable(map(self.under, widest))

    def changed(self, changes: Mapping[bytes, Ref | None]) -> "RefTable":
        table = RefTable()
        table._sum, table.tags_checksum = self._sum, self.tags_checksum
        for name, ref in changes.items():
            difference = _fingerprint(name, ref) - _fingerprint(name, self.get(name))
            table._sum += difference
            table.tags_checksum += difference if name.startswith(TAGS) else 0
        table.checksum = hashlib.sha256((table._sum % _MODULUS).to_bytes(REFS_SUM_BYTES)).digest()
        recent = {**self._recent, **changes}
        if len(recent) <= _MAX_RECENT:
            table._base, table._base_names = self._base, self._base_names
            table._recent, table._recent_names = recent, sorted(recent)
        else:
            table._base = {name: ref for name, ref in {**self._base, **recent}.items() if ref}
            table._base_names = sorted(table._base)
        return table


def changes_in(updates: Iterable[RefUpdate]) -> dict[bytes, Ref | None]:
    return {update.name: Ref(update.new, update.peeled) if update.new else None for update in updates}


def pack_refs(refs: Iterable[tuple[bytes, Ref]]) -> bytes:
    return PACKED_HEADER + b"".join(
        b"%b %b\n^%b\n" % (oid, name, peeled) if peeled else b"%b %b\n" % (oid, name)
        for name, (oid, peeled) in refs
    )


def creation_of(refs: Iterable[tuple[bytes, Ref]]) -> bytes:
    """The transaction that makes these refs from none."""
    return encode_updates([RefUpdate(name, None, ref.oid, ref.peeled) for name, ref in refs])
