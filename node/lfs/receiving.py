"""Takes the bytes of an LFS object, and hashes and counts them as they arrive."""

import asyncio
import hashlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, StorageFull, is_out_of_space
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File

_WRITE_SIZE = 1024 * 1024
_MAX_PIECES = 512
"""One system call writes at most 1,024."""
_SYNC_EVERY = 256 * 1024 * 1024
"""A client waits only 30 s after its last byte, so the last sync must not have gigabytes left to write."""


def fault_in(file: File, data: bytes) -> InvalidRequest | None:
    return _wrong_size(file, len(data)) or _wrong_digest(file, hashlib.sha256(data).hexdigest())


async def into_file(
    file: File,
    body: AsyncIterator[bytes],
    path: Path,
    written: Callable[[int], Awaitable[None]] | None = None,
) -> None:
    """`written` gets the size so far, and can hold back the rest. It gets all only if the hash is right."""
    pieces: list[bytes] = []
    waiting = 0
    writing: asyncio.Task[int] | None = None
    with path.open("ab", buffering=0) as stream:
        writer = _Writer(stream.fileno())
        try:
            async for chunk in _counted(file, body):
                pieces.append(chunk)
                if (waiting := waiting + len(chunk)) >= _WRITE_SIZE or len(pieces) >= _MAX_PIECES:
                    size = await writing if writing else 0
                    writing = asyncio.create_task(blocking(writer.write, pieces))
                    pieces, waiting = [], 0
                    if written and size < file.size:
                        await written(size)
            if writing:
                await writing
            await blocking(writer.write, pieces)
        except OSError as error:
            if is_out_of_space(error):
                raise StorageFull(
                    f"the disk filled up during the upload of LFS object {file.digest}"
                ) from None
            raise
        finally:
            if writing:
                writing.cancel()
                await asyncio.gather(writing, return_exceptions=True)
    if fault := _wrong_digest(file, writer.digest.hexdigest()):
        raise fault
    if written:
        await written(file.size)


class _Writer:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._size = 0
        self.digest = hashlib.sha256()

    def write(self, pieces: list[bytes]) -> int:
        """Return the size of the file."""
        start, size = self._size, sum(map(len, pieces))
        for piece in pieces:
            self.digest.update(piece)
        done = os.writev(self._descriptor, pieces) if pieces else 0
        while done < size:
            done += os.write(self._descriptor, b"".join(pieces)[done:])
        self._size += size
        if self._size // _SYNC_EVERY > start // _SYNC_EVERY:
            os.fsync(self._descriptor)
        elif hasattr(os, "posix_fadvise"):
            # Linux then begins to write the pages out, and keeps them cached since they are still dirty.
            with suppress(OSError):
                os.posix_fadvise(self._descriptor, start, size, os.POSIX_FADV_DONTNEED)
        return self._size


async def _counted(file: File, body: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    size = 0
    async for chunk in body:
        if (size := size + len(chunk)) > file.size:
            break
        yield chunk
    if fault := _wrong_size(file, size):
        raise fault


def _wrong_size(file: File, size: int) -> InvalidRequest | None:
    if size == file.size:
        return None
    sent = "more" if size > file.size else f"{size:,}"
    return InvalidRequest(
        f"LFS object {file.digest} should have {file.size:,} bytes, and {sent} were sent. Nothing was stored"
    )


def _wrong_digest(file: File, digest: str) -> InvalidRequest | None:
    if digest == file.digest:
        return None
    return InvalidRequest(
        f"the bytes sent for LFS object {file.digest} have the SHA-256 {digest}. Nothing was stored"
    )
