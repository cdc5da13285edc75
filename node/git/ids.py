"""Large sets of object ids, and the one id that git always knows."""

import hashlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from itertools import islice

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import ObjectFormat

_AT_A_TIME = 8192


def empty_tree_id(object_format: ObjectFormat) -> bytes:
    """Git claims to have the empty tree in every repository, whether or not it is stored."""
    return hashlib.new(object_format, b"tree 0\0").hexdigest().encode()


class Ids:
    """Object ids in hex, by the million. They take little memory, and no step holds the GIL long."""

    def __init__(self, oids: Iterable[bytes] = ()) -> None:
        self._by_first_byte: defaultdict[bytes, bytearray] = defaultdict(bytearray)
        """Lines of ids, in any order and perhaps repeated. None is empty."""
        self.add(oids)

    def add(self, oids: Iterable[bytes]) -> None:
        for oid in oids:
            self._by_first_byte[oid[:2]] += oid + b"\n"

    def add_lines(self, lines: bytes) -> None:
        """Quicker than `add`, for ids that all have the same first byte."""
        if lines:
            self._by_first_byte[lines[:2]] += lines

    def __bool__(self) -> bool:
        return bool(self._by_first_byte)

    def __iter__(self) -> Iterator[bytes]:
        """In order, and each once."""
        for first in sorted(self._by_first_byte):
            yield from sorted(self._beginning_with(first))

    def __and__(self, other: "Ids") -> "Ids":
        return self._combined(other, set.intersection)

    def __sub__(self, other: "Ids") -> "Ids":
        return self._combined(other, set.difference)

    def __or__(self, other: "Ids") -> "Ids":
        both = Ids()
        for lines in (*self._by_first_byte.values(), *other._by_first_byte.values()):
            both.add_lines(bytes(lines))
        return both

    async def among(self, other: "Ids") -> "Ids":
        return await blocking(lambda: self & other)

    async def without(self, other: "Ids") -> "Ids":
        return await blocking(lambda: self - other)

    async def batches(self, size: int = _AT_A_TIME) -> AsyncIterator[list[bytes]]:
        rest = iter(self)
        while batch := await blocking(lambda: list(islice(rest, size))):
            yield batch

    async def lines(self) -> AsyncIterator[bytes]:
        async for batch in self.batches():
            yield b"\n".join(batch) + b"\n"

    def _beginning_with(self, first: bytes) -> set[bytes]:
        return set(self._list(first))

    def _list(self, first: bytes) -> list[bytes]:
        return bytes(self._by_first_byte.get(first, b"")).split()

    def _combined(self, other: "Ids", combine: Callable[[set[bytes], list[bytes]], set[bytes]]) -> "Ids":
        result = Ids()
        for first in self._by_first_byte:
            if oids := combine(self._beginning_with(first), other._list(first)):
                result.add_lines(b"\n".join(oids) + b"\n")
        return result
