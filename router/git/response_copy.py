"""The start of one response of a node, in files that have no name."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.router.git.nameless_file import NamelessFile
from millpond.router.proxy.sink import Pieces

FILE_SIZE = 16 * 1024 * 1024
"""A part cannot be broken off, so a stalled client keeps the file that it is in. This bounds that."""


class Part(NamedTuple):
    """Whole packets, or some of a pack that has no framing."""

    file_range: FileRange
    ends_in_sideband: bool


@dataclass(eq=False)
class _File:
    contents: NamelessFile
    size: int = 0
    users: int = 0


class ResponseCopy:
    """One task appends to it, and each reader follows at its own pace. Its parts are consecutive.

    Once it is closed, it has only the files that are being written or sent at that moment.
    """

    def __init__(self, storage_id: str, folder: Path | None) -> None:
        self.storage_id = storage_id
        self.length = 0
        self.size = 0
        """What it takes of the cache's capacity, a write that is under way included."""
        self.readers = 0
        self.writer: asyncio.Task[None] | None = None
        self.has_ended = self.is_whole = self._is_closed = False
        self._folder = folder
        self._files: list[_File] = []
        self._closing: list[asyncio.Future[None]] = []
        self._parts: list[tuple[_File, Part]] = []
        self._changed = asyncio.Event()

    async def append(self, pieces: Pieces, *, ends_in_sideband: bool) -> None:
        size = sum(map(len, pieces))
        if not self._files or self._files[-1].size + size > FILE_SIZE:
            self._files.append(_File(NamelessFile(self._folder)))
        file = self._files[-1]
        offset = file.size
        file.size += size
        self.size += size
        self.length += size
        with self._using(file):
            descriptor = await blocking(_write, file.contents, pieces, offset)
        self._parts.append((file, Part(FileRange(descriptor, offset, size), ends_in_sideband)))
        self._notify()

    def end(self) -> None:
        self.has_ended = True
        self._notify()

    async def parts(self) -> AsyncGenerator[Part, None]:
        """From the start, until the copy ends or is closed. A part is valid until the next is asked for.

        Once the side band has begun, the parts within it and in one file are joined.
        """
        number, in_sideband = 0, False
        while not self._is_closed and (number < len(self._parts) or not self.has_ended):
            if number == len(self._parts):
                await self._changed.wait()
                continue
            file, ((descriptor, offset, size), ends_in_sideband) = self._parts[number]
            number += 1
            # Until git has ended, others may come to wait for this reader, so its progress must show.
            while self.is_whole and in_sideband and ends_in_sideband and number < len(self._parts):
                next_file, next_part = self._parts[number]
                if next_file is not file or not next_part.ends_in_sideband:
                    break
                size += next_part.file_range.size
                number += 1
            with self._using(file):
                yield Part(FileRange(descriptor, offset, size), ends_in_sideband)
            in_sideband = ends_in_sideband

    def close(self) -> None:
        """Stops the writer, and each reader after its current part."""
        self._is_closed = True
        if self.writer:
            self.writer.cancel()
        self._close_unused_files()

    async def wait_closed(self, timeout: float) -> None:
        """Until its space is free. The files that are still in use are waited for only this long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._files:
                    await self._changed.wait()
        if self._closing:
            await asyncio.wait(self._closing)

    @contextmanager
    def _using(self, file: _File) -> Iterator[None]:
        file.users += 1
        try:
            yield
        finally:
            file.users -= 1
            if self._is_closed:
                self._close_unused_files()

    def _close_unused_files(self) -> None:
        for file in self._files:
            if not file.users:
                self.size -= file.size
                # Freeing a file's blocks takes a while.
                self._closing.append(asyncio.get_running_loop().run_in_executor(None, file.contents.close))
        self._files = [file for file in self._files if file.users]
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


def _write(file: NamelessFile, pieces: Pieces, offset: int) -> int:
    for piece in pieces:
        file.write(piece, offset)
        offset += len(piece)
    return file.descriptor()
