"""Keeps part of the disk free, so that the logs can go on and things can still be deleted."""

import shutil
from pathlib import Path

from millpond.cluster.errors import StorageFull

_MIB = 1024 * 1024


class Space:
    """`room` is the free space beyond the reserve. Both are read from the disk each time."""

    def __init__(self, node: str, root: Path, reserve: int) -> None:
        self._node = node
        self._root = root
        self._reserve = reserve

    @property
    def free(self) -> int:
        return shutil.disk_usage(self._root).free

    @property
    def room(self) -> int:
        return self.room_in(self.free)

    def room_in(self, free: int) -> int:
        return max(0, free - self._reserve)

    def require(self, size: int = 0) -> None:
        if self.room <= size:
            figures = f"{self.free // _MIB} MiB free, and it keeps {self._reserve // _MIB} MiB in reserve"
            raise StorageFull(f"{self._node} is low on disk ({figures}); free some space or add a node")
