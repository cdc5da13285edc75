"""Keeps a request's body as it passes through, so that it can be sent again from the start."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol, Self, TypeVar

from millpond.cluster.errors import MillpondError, Unavailable, is_out_of_space
from millpond.router.git.nameless_file import NamelessFile

T = TypeVar("T")

MEMORY_LIMIT = 1024 * 1024
REPLAY_CHUNK = 512 * 1024


class ByteSource(Protocol):
    """The bytes of one request. Each transport implements it."""

    @property
    def exhausted(self) -> bool:
        """True if the next read is known to return nothing."""

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises MillpondError. Cancelling it must lose no byte."""


class Spool:
    """Has every byte read from the source so far: the first `_on_disk` in a file, the rest in `_tail`.

    It reads from the source only as fast as it is read itself. Any read may be cancelled.
    """

    def __init__(
        self, source: ByteSource, folder: Path | None, free_space: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """`free_space` is called when the folder is full, before a write is tried once more."""
        self._source, self._free_space = source, free_space
        self.failure: MillpondError | None = None
        """Why the body cannot be read in full. The node that it was being sent to is not at fault."""
        self.received_at = time.monotonic()
        """When it last read from the source."""
        self._on_disk = 0
        self._tail = bytearray()
        self._complete = False
        self._lock = asyncio.Lock()
        # With one thread, a write that outlives its cancelled caller still comes before the close.
        self._thread: ThreadPoolExecutor | None = None
        self._file = NamelessFile(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread:
            self._thread.submit(self._file.close)
            self._thread.shutdown(wait=False)

    async def fill(self, size: float) -> None:
        """Read ahead until this many bytes are in, or all."""
        while not self._complete and (held := self._on_disk + len(self._tail)) < size:
            await self._read(held)

    async def stop(self) -> None:
        """Wait for the read in progress and refuse any more, so that the caller can read the source."""
        async with self._lock:
            self.failure = self.failure or Unavailable("the request has ended")

    def body(self) -> bytes | AsyncIterator[bytes]:
        """From the start. A small body that has all arrived comes in one piece, which saves system calls."""
        return bytes(self._tail) if self._complete and not self._on_disk else self.chunks()

    async def chunks(self) -> AsyncIterator[bytes]:
        offset = 0
        while chunk := await self._read(offset):
            offset += len(chunk)
            yield chunk

    async def _read(self, offset: int) -> bytes:
        async with self._lock:
            try:
                if offset < self._on_disk:
                    size = min(REPLAY_CHUNK, self._on_disk - offset)
                    return await self._off_loop(lambda: os.pread(self._file.descriptor(), size, offset))
                if held := self._tail[offset - self._on_disk :]:
                    return bytes(held)
                return b"" if self._complete else await self._pull()
            except OSError as error:
                self.failure = Unavailable(f"the router cannot spool the request: {error.strerror}")
                raise self.failure from error
            except MillpondError as error:
                self.failure = error
                raise

    async def _pull(self) -> bytes:
        if self.failure:
            raise self.failure
        if len(self._tail) >= MEMORY_LIMIT:
            data, offset = self._tail, self._on_disk
            await self._write(data, offset)
            self._on_disk, self._tail = offset + len(data), bytearray()
        chunk = await self._source.read()
        self.received_at = time.monotonic()
        self._tail += chunk
        self._complete = not chunk or self._source.exhausted
        return chunk

    async def _write(self, data: bytearray, offset: int) -> None:
        try:
            await self._off_loop(lambda: self._file.write(data, offset))
        except OSError as error:
            if not (self._free_space and is_out_of_space(error)):
                raise
            await self._free_space()
            await self._off_loop(lambda: self._file.write(data, offset))

    async def _off_loop(self, work: Callable[[], T]) -> T:
        self._thread = self._thread or ThreadPoolExecutor(1, "spool")
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)
