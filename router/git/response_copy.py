"""The start of one response of a node, in a file that has no name."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple

from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.router.git.nameless_file import NamelessFile
from millpond.router.proxy.sink import Pieces

_MAX_JOINED = 16 * 1024 * 1024


class Part(NamedTuple):
    """Whole packets, or some of a pack that has no framing."""

    file_range: FileRange
    ends_in_sideband: bool


class ResponseCopy:
    """One task appends to it, and each reader follows at its own pace. Its parts are consecutive."""

    def __init__(self, storage_id: str, folder: Path | None) -> None:
        self.storage_id = storage_id
        self.size = 0
        """What it takes of the cache's capacity, a write that is under way included."""
        self.readers = 0
        self.writer: asyncio.Task[None] | None = None
        self.has_ended = self.is_whole = False
        self._file = NamelessFile(folder)
        self._parts: list[Part] = []
        self._changed = asyncio.Event()

    async def append(self, pieces: Pieces, *, ends_in_sideband: bool) -> None:
        offset, size = self.size, sum(map(len, pieces))
        self.size += size
        descriptor = await blocking(self._write, pieces, offset)
        self._parts.append(Part(FileRange(descriptor, offset, size), ends_in_sideband))
        self._notify_readers()

    def end(self) -> None:
        self.has_ended = True
        self._notify_readers()

    async def parts(self) -> AsyncIterator[Part]:
        """From the start. Once the side band has begun, the parts within it are joined."""
        number, in_sideband = 0, False
        while number < len(self._parts) or not self.has_ended:
            if number == len(self._parts):
                await self._changed.wait()
                continue
            (descriptor, offset, size), ends_in_sideband = self._parts[number]
            number += 1
            # Until git has ended, others may come to wait for this reader, so its progress must show.
            while self.is_whole and in_sideband and ends_in_sideband and size < _MAX_JOINED:
                if number == len(self._parts) or not self._parts[number].ends_in_sideband:
                    break
                size += self._parts[number].file_range.size
                number += 1
            yield Part(FileRange(descriptor, offset, size), ends_in_sideband)
            in_sideband = ends_in_sideband

    def close(self) -> None:
        # Freeing a large file's blocks takes a while.
        asyncio.get_running_loop().run_in_executor(None, self._file.close)

    def _write(self, pieces: Pieces, offset: int) -> int:
        for piece in pieces:
            self._file.write(piece, offset)
            offset += len(piece)
        return self._file.descriptor()

    def _notify_readers(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
