"""The file of an LFS object while it arrives from an origin: hashed, counted, and able to resume."""

import hashlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from millpond.cluster.errors import OriginFailed
from millpond.cluster.runtime.threads import blocking
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.origin.transport import Body
from millpond.node.storage import disk

_WRITE_SIZE = 1024 * 1024

Watch = Callable[[AsyncIterator[bytes], int], AsyncIterator[bytes]]
"""Passes on the chunks of a download. It is told how many bytes are sure to come, and may raise."""


class Download:
    """One object across its tries. `_hash` is always that of the first `size` bytes of its file."""

    def __init__(self, pointer: Pointer, folder: Path) -> None:
        self.pointer = pointer
        self.size = 0
        self.furthest = 0
        self._hash = hashlib.sha256()
        self._path = folder / f"part-{pointer.oid}-{pointer.size}"
        self._has_file = False
        self._resumes = True
        self._ended_at: int | None = None

    @property
    def headers(self) -> dict[str, str]:
        # A range of compressed bytes could not continue the file.
        resumes = self._resumes and 0 < self.size < self.pointer.size
        return {"accept-encoding": "identity", **({"range": f"bytes={self.size}-"} if resumes else {})}

    @property
    def is_right(self) -> bool:
        return (self._hash.hexdigest(), self.size) == self.pointer

    def start_again(self, *, resumes: bool = True) -> None:
        self.size, self._hash, self._resumes = 0, hashlib.sha256(), self._resumes and resumes

    def ends_early_at_a_new_place(self) -> bool:
        """A body with no length may have been cut. One that ends at the same place twice was not."""
        before, self._ended_at = self._ended_at, self.size
        return before != self.size < self.pointer.size

    async def receive(self, body: Body, watch: Watch) -> bool:
        """Return whether the body was a range. It stops once there are more bytes than belong."""
        is_range = bool("range" in self.headers and body.content_range)
        if not (is_range and body.content_range.startswith(f"bytes {self.size}-")):
            self.start_again()
        pending = bytearray()
        try:
            async for chunk in watch(body, min(body.length or 0, self.pointer.size - self.size)):
                pending += chunk
                if self.size + len(pending) > self.pointer.size:
                    break
                if len(pending) >= _WRITE_SIZE:
                    await blocking(self._append, pending)
        except OriginFailed:
            await blocking(self._append, pending)
            raise
        await blocking(self._append, pending)
        return is_range

    async def keep(self) -> None:
        await blocking(self._path.replace, self._path.with_name(self.pointer.oid))
        self._has_file = False

    async def drop_unfinished(self) -> None:
        if self._has_file:
            await blocking(disk.remove, self._path)

    def _append(self, pending: bytearray) -> None:
        self._has_file = True
        with self._path.open("ab" if self.size else "wb") as stream:
            stream.write(pending)
        self._hash.update(pending)
        self.size += len(pending)
        self.furthest = max(self.furthest, self.size)
        pending.clear()
