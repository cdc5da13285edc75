"""Keeps part of the disk free, so that the logs can go on and things can still be deleted."""

import shutil
from pathlib import Path
from typing import Protocol

from millpond.cluster.errors import StorageFull

_MIB = 1024 * 1024


class Evictor(Protocol):
    @property
    def evicts(self) -> tuple[int, ...]:
        """The ids of the repositories that it waits for a router to remove."""

    @property
    def is_working(self) -> bool: ...

    async def evict(self, size: int) -> None:
        """Try to make room for this many bytes."""


class Space:
    """`room` is the free space beyond the reserve. Both are read from the disk each time."""

    def __init__(self, node: str, root: Path, reserve: int) -> None:
        self._node = node
        self._root = root
        self._reserve = reserve
        self.evictor: Evictor | None = None

    @property
    def free(self) -> int:
        return shutil.disk_usage(self._root).free

    @property
    def room(self) -> int:
        return self.room_in(self.free)

    def room_in(self, free: int) -> int:
        return max(0, free - self._reserve)

    @property
    def stays_low(self) -> bool:
        """It has no room, and none is being made."""
        return not (self.room or (self.evictor and self.evictor.is_working))

    def shortfall(self, size: int) -> int:
        """The bytes that must be freed before `require` passes."""
        return max(0, self._reserve + size + 1 - self.free)

    async def require_evicting(self, size: int = 0) -> None:
        """For what a user sends, which is worth more than the trash."""
        if self.room > size:
            return
        if self.evictor:
            await self.evictor.evict(size)
        self.require(size)

    def require(self, size: int = 0) -> None:
        if self.room <= size:
            figures = f"{self.free // _MIB} MiB free, and it keeps {self._reserve // _MIB} MiB in reserve"
            raise StorageFull(f"{self._node} is low on disk ({figures}); free some space or add a node")
