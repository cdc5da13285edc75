"""Finds the LFS pointers among a view's objects."""

import io
import re
from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.node.git import lfs_pointers, promisor
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_pointers import Pointer

_AT_A_TIME = 20_000


@dataclass
class Pointers:
    """What one or more searches have found."""

    by_blob: dict[bytes, Pointer] = field(default_factory=dict)
    unread: Ids = field(default_factory=Ids)
    """The blobs that a partial repository has yet to load. Any of them may be a pointer."""

    def __or__(self, other: "Pointers") -> "Pointers":
        return Pointers(self.by_blob | other.by_blob, self.unread | other.unread)

    @property
    def all(self) -> set[Pointer]:
        return set(self.by_blob.values())


@dataclass(frozen=True)
class PointerSearch:
    """`env` is for a quarantine, whose objects are then seen too."""

    git: Git
    view: Path
    env: Mapping[str, str] | None = None

    async def among(self, oids: Ids) -> Pointers:
        """The objects may be of any type."""
        found = Pointers()
        async for batch in oids.batches(_AT_A_TIME):
            listing = await self._cat_file("--batch-check", batch)
            if b" missing\n" in listing:
                found.unread.add(re.findall(rb"^(\w+) missing$", listing, re.MULTILINE))
            if small := await blocking(list[bytes], lfs_pointers.candidates(io.BytesIO(listing))):
                found.by_blob |= await blocking(_pointers_in, await self._cat_file("--batch", small))
        return found

    async def reachable(self, tips: Iterable[bytes], known: Iterable[bytes] = ()) -> Pointers:
        """It may leave out those that `known` reach."""

        async def ends() -> AsyncIterator[bytes]:
            yield await blocking(b"".join, (oid + b"\n" for oid in tips))
            yield await blocking(b"".join, (b"^%b\n" % oid for oid in known))

        walk = ("rev-list", "--objects", "--no-object-names", "--missing=print", "--stdin")
        line = rb"^\??([0-9a-f]+)$"
        return await self.among(await promisor.collect(self.git, self.view, walk, ends(), self.env, line))

    async def _cat_file(self, option: str, oids: list[bytes]) -> bytes:
        queries = b"\n".join([*oids, b""])
        return await self.git.run(self.view, "cat-file", option, "--buffer", stdin=queries, env=self.env)


def _pointers_in(batch: bytes) -> dict[bytes, Pointer]:
    return dict(lfs_pointers.pointers_in(io.BytesIO(batch)))
