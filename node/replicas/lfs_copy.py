"""Copies the objects that LFS indexes list from other nodes, for repairs, moves and imports."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from weakref import WeakValueDictionary

import structlog

from millpond.cluster.errors import MillpondError, ReplicaBehind
from millpond.cluster.runtime.daemon import Background, together
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, LfsIndex
from millpond.node.replicas.file_fetcher import FileFetcher, FileLost, FileSource
from millpond.node.set_peers import SetPeers
from millpond.node.storage import lfs_index
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.node.storage.lfs_store import LfsStore

log = structlog.get_logger()

_AT_ONCE = 8
_ROWS_AT_A_TIME = 4096
_UPLOAD_TIMEOUT = 5.0
_FEW_ROWS = 64
"""The objects of a longer index are looked for only once, so a fork costs the same however many it has."""


class LfsCopier:
    """An index must be in the set's store, staged or listed, before its objects are copied."""

    def __init__(
        self,
        set_peers: SetPeers,
        store: FileStore,
        lfs_store: LfsStore,
        file_fetcher: FileFetcher,
        background: Background,
    ) -> None:
        self._set_peers = set_peers
        self._store = store
        self._lfs_store = lfs_store
        self._file_fetcher = file_fetcher
        self._background = background
        self._repairing: dict[File, asyncio.Task[Exception | None]] = {}
        self._index_locks: WeakValueDictionary[File, asyncio.Lock] = WeakValueDictionary()
        self._arriving: dict[asyncio.Event, File] = {}

    async def ensure(self, indexes: Sequence[LfsIndex]) -> None:
        """For a replica. An object that no member has is only logged, so that Git goes on working."""
        for file in [each.file for each in indexes if each.file not in self._lfs_store.complete]:
            async with self._index_locks.setdefault(file, asyncio.Lock()):
                if file not in self._lfs_store.complete:
                    await self._copy(file, self._peers(), is_listed=True, skips_lost=True)
                    if lfs_index.count(file) > _FEW_ROWS:
                        self._lfs_store.complete.add(file)

    async def stage(
        self,
        index: File,
        source: FileSource | None = None,
        *,
        urgent: bool = True,
        skips_lost: bool = False,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Make the objects of a staged index durable. `progress` gets the bytes that are here so far."""
        await self._copy(
            index, source or self._peers(), urgent=urgent, skips_lost=skips_lost, progress=progress
        )
        await blocking(self._lfs_store.sync)

    async def repair(self, file: File) -> None:
        """Fetch an object again that has been found missing or damaged."""
        await self._fetch(file, self._peers(), urgent=False)

    def repair_soon(self, file: File) -> asyncio.Task[Exception | None]:
        """The task's result is why it failed."""

        async def repair() -> Exception | None:
            try:
                await self.repair(file)
            except (MillpondError, OSError) as error:
                log.warning("cannot repair an LFS object", object=file.digest, why=str(error))
                return error
            finally:
                del self._repairing[file]
            return None

        if file not in self._repairing:
            self._repairing[file] = self._background.spawn(repair())
        return self._repairing[file]

    @contextmanager
    def arriving(self, file: File) -> Iterator[None]:
        """For an upload on its way from the leader, whose entry may overtake it."""
        ended = asyncio.Event()
        self._arriving[ended] = file
        try:
            yield
        finally:
            del self._arriving[ended]
            ended.set()

    async def _copy(
        self,
        index: File,
        source: FileSource,
        *,
        urgent: bool = False,
        is_listed: bool = False,
        skips_lost: bool,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        rows: Iterator[Row] | None = None
        done = 0

        def next_batch() -> tuple[list[File], list[File]]:
            nonlocal rows
            rows = rows or self._read(index)
            files = [row.file for row in islice(rows, _ROWS_AT_A_TIME)]
            return files, self._lfs_store.missing(files)

        async def fetch_each(files: Iterator[File]) -> None:
            nonlocal done
            for file in files:
                try:
                    await self._fetch(file, source, urgent=urgent)
                except FileLost:
                    if not skips_lost:
                        raise
                    log.warning("no storage has an LFS object", object=file.digest)
                if not is_listed:
                    self._lfs_store.unlisted.add(file.digest)
                progress(done := done + file.size)

        for _ in range(0, lfs_index.count(index), _ROWS_AT_A_TIME):
            files, missing = await blocking(next_batch)
            progress(done := done + sum(file.size for file in files) - sum(file.size for file in missing))
            if missing:
                queue = iter(missing)
                await together(fetch_each(queue) for _ in range(_AT_ONCE))
            if is_listed:
                self._lfs_store.unlisted.difference_update(file.digest for file in files)

    def _read(self, index: File) -> Iterator[Row]:
        try:
            # A staged file has no fixed path until an entry takes it.
            if stream := self._store.open(index):
                with stream:
                    return lfs_index.read_open(stream, index.digest)
        except BadIndex:
            self._store.discard(index, None)
        raise ReplicaBehind(f"LFS index {index.digest[:12]} is missing or damaged")

    async def _fetch(self, file: File, source: FileSource, *, urgent: bool) -> None:
        # Not for long, since that may be another upload of the same id, from a client that sends nothing.
        with suppress(TimeoutError):
            async with asyncio.timeout(_UPLOAD_TIMEOUT):
                for ended in [ended for ended, each in self._arriving.items() if each == file]:
                    await ended.wait()
        if await blocking(self._lfs_store.missing, [file]):
            async with self._file_fetcher.obtain(file, source, urgent=urgent) as path:
                await blocking(self._lfs_store.keep, file, path)

    def _peers(self) -> FileSource:
        return FileSource(self._set_peers.set_id, self._set_peers.nearest_first())
