"""How a push rule reads the objects of a change that has not been accepted yet."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.quarantine import Quarantine, Tip


class IncomingObjects:
    """The quarantined objects together with the repository's own. A partial one's blobs may be missing."""

    def __init__(
        self,
        quarantine: Quarantine,
        open_view: Callable[[], AbstractAsyncContextManager[Path]],
        tips: Mapping[bytes, Tip],
    ) -> None:
        self._quarantine = quarantine
        self._open_view = open_view
        self.tips = tips
        """What each command's new id names. An id that names no object is left out."""
        # Each lookup starts a process, and refs that move together often take the same step.
        self._is_ancestor: dict[tuple[bytes, bytes], bool] = {}

    async def is_ancestor(self, older: bytes, newer: bytes) -> bool:
        if (older, newer) not in self._is_ancestor:
            async with self._open_view() as view:
                self._is_ancestor[older, newer] = await self._quarantine.is_ancestor(view, older, newer)
        return self._is_ancestor[older, newer]

    async def lfs_pointers(self, tips: Iterable[bytes], known: Iterable[bytes]) -> set[Pointer]:
        """Those that `tips` reach. It may leave out those that `known` reach."""
        async with self._open_view() as view:
            return (await self._quarantine.pointer_search(view).reachable(tips, known)).all

    async def git(self, *args: str, stdin: bytes = b"") -> bytes:
        """Run a git command that only reads. Name objects by id, since the view may have no refs."""
        async with self._open_view() as view:
            return await self._quarantine.git(view, *args, stdin=stdin)
