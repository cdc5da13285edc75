"""How a push rule reads the objects of a change that has not been accepted yet."""

import secrets
from binascii import unhexlify
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.packs import NewPack
from millpond.node.git.quarantine import Quarantine, Tip
from millpond.node.git.small_packs.check import CheckedPack

OpenQuarantine = Callable[[], AbstractAsyncContextManager[tuple[Quarantine, Path]]]
"""Gives the quarantine that has the new objects, and a view of the repository."""


class IncomingObjects:
    """The quarantined objects together with the repository's own. A partial one's blobs may be missing."""

    def __init__(
        self,
        open_quarantine: OpenQuarantine,
        tips: Mapping[bytes, Tip],
        small_pack: CheckedPack | None = None,
        packs: Sequence[NewPack] = (),
    ) -> None:
        self.packs = packs
        """Those that the change brings. A small pack is in no file, and is not among them."""
        self._open = open_quarantine
        self._small_pack = small_pack
        self.tips = tips
        """What each command's new id names. An id that names no object is left out."""
        # Each lookup starts a process, and refs that move together often take the same step.
        self._is_ancestor: dict[tuple[bytes, bytes], bool] = {}

    @classmethod
    def of(
        cls,
        quarantine: Quarantine,
        open_view: Callable[[], AbstractAsyncContextManager[Path]],
        tips: Mapping[bytes, Tip],
        packs: Sequence[NewPack] = (),
    ) -> "IncomingObjects":
        @asynccontextmanager
        async def open_quarantine() -> AsyncIterator[tuple[Quarantine, Path]]:
            async with open_view() as view:
                yield quarantine, view

        return cls(open_quarantine, tips, packs=packs)

    async def is_ancestor(self, older: bytes, newer: bytes) -> bool:
        if self._small_pack and self._small_pack.leads_to(unhexlify(newer), unhexlify(older)):
            return True
        if (older, newer) not in self._is_ancestor:
            async with self._open() as (quarantine, view):
                self._is_ancestor[older, newer] = await quarantine.is_ancestor(view, older, newer)
        return self._is_ancestor[older, newer]

    async def lfs_pointers(self, tips: Iterable[bytes], known: Iterable[bytes]) -> set[Pointer]:
        """Those that `tips` reach. It may leave out those that `known` reach."""
        async with self._open() as (quarantine, view):
            return (await quarantine.pointer_search(view).reachable(tips, known)).all

    async def git(self, *args: str, stdin: bytes = b"") -> bytes:
        """Run a git command that only reads. Name objects by id, since the view may have no refs."""
        async with self._open() as (quarantine, view):
            return await quarantine.git(view, *args, stdin=stdin)

    @asynccontextmanager
    async def stream(self, *args: str, stdin: bytes = b"") -> AsyncIterator[AsyncIterator[bytes]]:
        """The same, for output of any length."""
        async with self._open() as (quarantine, view), quarantine.stream(view, *args, stdin=stdin) as output:
            yield output

    async def pack_for(self, tips: Iterable[bytes], known: Iterable[bytes], folder: Path) -> NewPack | None:
        """Just the new objects that these tips need, so that those of a refused ref are not stored."""
        async with self._open() as (quarantine, view):
            return await quarantine.part_of(view, self.packs, tips, known, folder / secrets.token_hex(4))
