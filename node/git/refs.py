"""All the refs of a repository at one moment, and Git's packed-refs format."""

import hashlib
import re
import threading
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from heapq import merge
from itertools import accumulate, chain
from typing import NamedTuple

from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.state.codec import encode_updates
from millpond.cluster.state.entries import RefUpdate
from millpond.cluster.state.records import NO_REFS, REFS_SUM_BYTES

_PACKED_HEADER = b"# pack-refs with: peeled fully-peeled sorted \n"

_PACKED_REF = re.compile(rb"^([0-9a-f]{40,64}) ([^\n]+)\n(?:\^([0-9a-f]{40,64})\n)?", re.MULTILINE)
_MAX_RECENT = 256
_FEW = 32
_MODULUS = 1 << 8 * REFS_SUM_BYTES


class Ref(NamedTuple):
    oid: bytes
    peeled: bytes | None = None


Style = Callable[[bytes, Ref], bytes]
"""How one ref is written in a listing. Its results are kept, so it must be a module's own function."""


def _fingerprint(name: bytes, ref: Ref | None) -> int:
    """Summed over the refs. In a narrower sum, or an XOR, a pusher could make names cancel out."""
    if ref is None:
        return 0
    return int.from_bytes(
        hashlib.shake_128(b"%b %b %b" % (ref.oid, ref.peeled or b"", name)).digest(REFS_SUM_BYTES)
    )


def _span(names: list[bytes], prefix: bytes) -> range:
    return range(
        bisect_left(names, prefix), bisect_right(names, prefix, key=lambda name: name[: len(prefix)])
    )


def _starting_with(names: list[bytes], prefix: bytes, after: bytes = b"") -> Iterator[bytes]:
    span = _span(names, prefix)
    return map(names.__getitem__, range(max(span.start, bisect_right(names, after)), span.stop))


def _widest(prefixes: Iterable[bytes]) -> list[bytes]:
    """The prefixes in order, less those that a shorter one covers."""
    widest: list[bytes] = []
    for prefix in sorted(prefixes):
        if not widest or not prefix.startswith(widest[-1]):
            widest.append(prefix)
    return widest


class _Base:
    """The refs that many generations share."""

    def __init__(self, refs: dict[bytes, Ref]) -> None:
        self.refs = refs
        self.names = sorted(refs)
        self._texts: dict[Style, tuple[memoryview, array[int]]] = {}
        self._lock = threading.Lock()
        self.filtered: tuple[tuple[str, ...], _Base] | None = None
        """The patterns that `without` last got, and its result."""

    def without(self, patterns: tuple[str, ...]) -> "_Base":
        with self._lock:
            if self.filtered is None or self.filtered[0] != patterns:
                kept = {name: self.refs[name] for name in self.names if not matches(patterns, name)}
                self.filtered = patterns, _Base(kept)
            return self.filtered[1]

    def is_written(self, style: Style) -> bool:
        """Whether `text` has this style cached."""
        return style in self._texts

    def text(self, style: Style) -> "tuple[memoryview, array[int]]":
        """All of them in one style, and where each begins."""
        if style not in self._texts:
            with self._lock:
                if style not in self._texts:
                    lines = [style(name, self.refs[name]) for name in self.names]
                    starts = array("Q", accumulate(map(len, lines), initial=0))
                    self._texts[style] = memoryview(b"".join(lines)), starts
        return self._texts[style]


_NO_BASE = _Base({})


class RefTable:
    """Immutable, so that a reader holds one generation however long it takes.

    A changed table shares the large base with its predecessor and keeps its own few recent changes, so a
    push costs the same however many refs there are. The checksum comes from a sum for that reason too.
    """

    def __init__(self) -> None:
        self._base = _NO_BASE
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
    def weight(self) -> int:
        """About the number of refs."""
        return len(self._base.names) + len(self._recent)

    @property
    def is_large(self) -> bool:
        """Whether a pass over all of it is too slow for the event loop."""
        return self.weight > 2000

    @property
    def may_copy_on_change(self) -> bool:
        """Whether a small change may copy the whole of a large table."""
        return self.is_large and len(self._recent) > _MAX_RECENT // 2

    def get(self, name: bytes) -> Ref | None:
        return self._recent[name] if name in self._recent else self._base.refs.get(name)

    def under(self, prefix: bytes = b"", after: bytes = b"") -> Iterator[tuple[bytes, Ref]]:
        """In Git's order, which is that of the bytes."""
        names: Iterable[bytes] = _starting_with(self._base.names, prefix, after)
        recent = _starting_with(self._recent_names, prefix, after)
        if added := [name for name in recent if name not in self._base.refs]:
            names = merge(names, added)
        return ((name, ref) for name in names if (ref := self.get(name)))

    def under_each(self, *prefixes: bytes) -> Iterator[tuple[bytes, Ref]]:
        """Each ref once, even where one prefix covers another."""
        return chain.from_iterable(map(self.under, _widest(prefixes)))

    def listing(self, style: Style, *prefixes: bytes) -> list[memoryview | bytes]:
        """The refs of `under_each`, in pieces to be joined or sent.

        The base is written out once, and the recent changes are spliced into it.
        """
        return [piece for prefix in _widest(prefixes) for piece in self._pieces(style, prefix)]

    def is_slow_to_list(self, style: Style) -> bool:
        return self.is_large and not self._base.is_written(style)

    def packed(self, prefix: bytes = b"") -> bytes:
        """As a packed-refs file."""
        return b"".join([_PACKED_HEADER, *self.listing(_packed_ref, prefix)])

    def _pieces(self, style: Style, prefix: bytes) -> Iterator[memoryview | bytes]:
        names, span = self._base.names, _span(self._base.names, prefix)
        if len(span) <= _FEW:
            yield b"".join([style(name, ref) for name, ref in self.under(prefix)])
            return
        (text, starts), at = self._base.text(style), span.start
        for name in _starting_with(self._recent_names, prefix):
            place = bisect_left(names, name, at, span.stop)
            yield text[starts[at] : starts[place]]
            at = place + (name in self._base.refs)
            if ref := self._recent[name]:
                yield style(name, ref)
        yield text[starts[at] : starts[span.stop]]

    def without(self, patterns: tuple[str, ...]) -> "RefTable":
        """For reading only. Its checksums change when its refs do, but are none that the log knows."""
        table = RefTable()
        table._base = self._base.without(patterns)
        table._recent = {name: ref for name, ref in self._recent.items() if not matches(patterns, name)}
        table._recent_names = sorted(table._recent)
        salt = hashlib.sha256("\n".join(patterns).encode()).digest()
        table.checksum = hashlib.sha256(self.checksum + salt).digest()
        table.tags_checksum = self.tags_checksum + int.from_bytes(salt)
        return table

    def is_slow_to_filter(self, patterns: tuple[str, ...]) -> bool:
        filtered = self._base.filtered
        return len(self._base.names) > _MAX_RECENT and not (filtered and filtered[0] == patterns)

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
            table._base = self._base
            table._recent = recent
            table._recent_names = sorted(recent)
        else:
            table._base = _Base({name: ref for name, ref in {**self._base.refs, **recent}.items() if ref})
        return table


def changes_in(updates: Iterable[RefUpdate]) -> dict[bytes, Ref | None]:
    return {update.name: Ref(update.new, update.peeled) if update.new else None for update in updates}


def _packed_ref(name: bytes, ref: Ref) -> bytes:
    oid, peeled = ref
    return b"%b %b\n^%b\n" % (oid, name, peeled) if peeled else b"%b %b\n" % (oid, name)


def creation_of(refs: Iterable[tuple[bytes, Ref]]) -> bytes:
    """The transaction that makes these refs from none."""
    return encode_updates([RefUpdate(name, None, ref.oid, ref.peeled) for name, ref in refs])
