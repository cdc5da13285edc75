"""Downloads files from other nodes: once per node, checked, throttled, and resumed if cut off."""

import asyncio
import hashlib
import math
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

import structlog

from millpond.cluster.errors import MillpondError, NotFound, ReplicaBehind, StorageFull
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import Interrupted, RpcClient
from millpond.cluster.rpc.messages import FileRequest, Storage
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore
from millpond.node.storage.space import Space

log = structlog.get_logger()

IDLE_TIMEOUT = 10.0
_WRITE_SIZE = 1024 * 1024
_RESUMABLE_FOR = 600.0


class NoSource(ReplicaBehind):
    """No source has given the file. `lacking` of them have answered that they have no sound copy."""

    lacking = 0


class FileLost(NoSource):
    """Every source has answered, and none has a sound copy."""


class _DamagedCopy(MillpondError):
    pass


@dataclass(frozen=True)
class FileSource:
    """Members of one storage set, in the order to try them."""

    set_id: int
    storages: Sequence[Storage]


class FileFetcher:
    """At most one download of a file runs at a time, under that file's lock."""

    def __init__(self, rpc: RpcClient, folder: Path, space: Space, bandwidth: int) -> None:
        self._rpc = rpc
        self._folder = folder
        self._space = space
        self._bandwidth = bandwidth
        self.stores: list[FileStore] = []
        """The stores of all this node's sets. A file that one of them has is linked, and not downloaded."""
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._busy_until = 0.0
        folder.mkdir(exist_ok=True)

    def lock(self, file: File) -> asyncio.Lock:
        return self._locks.setdefault(file.digest, asyncio.Lock())

    @asynccontextmanager
    async def obtain(
        self,
        file: File,
        source: FileSource,
        *,
        urgent: bool = False,
        progress: Callable[[int], None] = lambda _: None,
    ) -> AsyncIterator[Path]:
        """Yield a checked copy, to link or move elsewhere. An urgent download is not throttled or resumed."""
        path = self._folder / file.digest
        async with self.lock(file):
            resumable = not urgent
            try:
                if not await blocking(self._link_own_copy, file, path):
                    await self._download(file, source, path, urgent, progress)
                progress(file.size)
                resumable = False
                yield path
            finally:
                if not resumable:
                    await blocking(disk.remove, path)

    async def expire_forever(self) -> None:
        """Delete the parts of files that nobody has come back for."""
        while True:
            await asyncio.sleep(_RESUMABLE_FOR / 10)
            await self.drop_incomplete(untouched_for=_RESUMABLE_FOR)

    async def drop_incomplete(self, untouched_for: float = -math.inf) -> None:
        """A download that is running goes on."""
        for path in list(self._folder.iterdir()):
            with suppress(OSError):
                if path.stem not in self._locks and time.time() - path.stat().st_mtime > untouched_for:
                    async with self._locks.setdefault(path.stem, asyncio.Lock()):
                        await blocking(path.unlink)

    def _link_own_copy(self, file: File, path: Path) -> bool:
        with suppress(FileNotFoundError):
            if path.stat().st_nlink > 1:
                # A crash left it after it was handed on. It is no longer ours to append to.
                path.unlink()
        return any(store.link_if_sound(file, path) for store in list(self.stores))

    async def _download(
        self, file: File, source: FileSource, path: Path, urgent: bool, progress: Callable[[int], None]
    ) -> None:
        faults: dict[str, MillpondError] = {}
        # The second round is for a peer whose good bytes were appended to another's bad ones.
        for peer in [*source.storages, *source.storages]:
            try:
                return await self._resume(file, source.set_id, peer, path, urgent, progress)
            except StorageFull:
                raise
            except MillpondError as error:
                faults[peer.name] = error
        lacking = sum(isinstance(each, NotFound | _DamagedCopy) for each in faults.values())
        why = "; ".join(map(str, faults.values())) or "there is none"
        failure = (FileLost if lacking == len(faults) else NoSource)(f"no peer can give a file ({why})")
        failure.lacking = lacking
        raise failure

    async def _resume(
        self,
        file: File,
        set_id: int,
        peer: Storage,
        path: Path,
        urgent: bool,
        progress: Callable[[int], None],
    ) -> None:
        pending, clock = bytearray(), asyncio.get_running_loop().time

        def write(stream: BinaryIO) -> None:
            digest.update(pending)
            stream.write(pending)
            stream.flush()
            pending.clear()

        with path.open("a+b") as stream:
            stream.seek(0)
            digest = await blocking(hashlib.file_digest, stream, "sha256")
            self._space.require(file.size - stream.tell())
            if stream.tell():
                log.info("resuming a download", file=file.digest, at=stream.tell())
            request = FileRequest(set_id, file, stream.tell())
            try:
                async with (
                    asyncio.timeout(IDLE_TIMEOUT) as idle,
                    self._rpc.stream(peer.url, peer.id, calls.FILE, request) as response,
                ):
                    async for chunk in response.content.iter_any():
                        pending += chunk
                        idle.reschedule(None)
                        if not urgent:
                            await self._throttle(len(chunk))
                        progress(stream.tell() + len(pending))
                        if len(pending) >= _WRITE_SIZE:
                            await blocking(write, stream)
                        idle.reschedule(clock() + IDLE_TIMEOUT)
            except TimeoutError:
                raise Interrupted(f"{peer.name} stopped sending") from None
            finally:
                await blocking(write, stream)
        if digest.hexdigest() != file.digest:
            path.unlink()
            raise _DamagedCopy(f"{peer.name}'s copy of file {file.digest} is damaged")

    async def _throttle(self, size: int) -> None:
        """All throttled downloads share the bandwidth."""
        if self._bandwidth:
            now = time.monotonic()
            self._busy_until = max(self._busy_until, now - 0.1) + size / self._bandwidth
            await asyncio.sleep(self._busy_until - now)
