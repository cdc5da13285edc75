"""Copies the objects that LFS indexes list from other nodes, for repairs, moves and imports."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from weakref import WeakValueDictionary

import structlog

from millpond.cluster.errors import MillpondError, ReplicaBehind
from millpond.cluster.runtime.daemon import Background, together
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, Repository
from millpond.node.replicas.file_fetcher import FileFetcher, FileSource, NoSource
from millpond.node.set_peers import SetPeers
from millpond.node.storage import lfs_index
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.node.storage.lfs_store import LfsStore

log = structlog.get_logger()

_AT_ONCE = 8
_ROWS_AT_A_TIME = 4096
_UPLOAD_TIMEOUT = 5.0
_PAUSE = 0.5
_BURST = range(32, 2048)
"""While this many small objects have no file yet, they wait for a pause in the uploads."""
_FEW_ROWS = 64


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
        self._writing: asyncio.Task[None] | None = None

    async def ensure(self, record: Repository, applied: Repository | None) -> None:
        """For a replica that has all the objects of `applied`.

        Those of an index are looked for only once, so a fork costs the same however many it has. One that a
        majority lacks is only logged, and left to the scrub. Otherwise Git could stop for good.
        """
        store = self._lfs_store
        if record.lfs and store.unwritten_files:
            await self._write_or_defer()
        indexes = [each.file for each in record.lfs_not_in(applied) if each.file not in store.complete]
        replaced = [each.file for each in applied.lfs_not_in(record)] if applied else []
        store.complete -= {file for file in replaced if _is_short(file)}
        known = list(map(self._store.path, replaced))

        async def complete(files: Sequence[File]) -> None:
            await self._copy(files, self._peers(), known=known, may_lack=self._set_peers.majority - 1)
            store.complete.update(files)

        if short := list(filter(_is_short, indexes)):
            await complete(short)
        for file in set(indexes).difference(short):
            async with self._index_locks.setdefault(file, asyncio.Lock()):
                if file not in store.complete:
                    await complete([file])

    async def _write_or_defer(self) -> None:
        """A failure may be about another repository's object, so it is left to the next checkpoint."""
        if self._lfs_store.unwritten_files in _BURST:
            if self._writing:
                self._writing.cancel()
            self._writing = self._background.spawn(self._write_after_pause())
        else:
            await blocking(self._lfs_store.write_unwritten)

    async def _write_after_pause(self) -> None:
        """Until then the journal keeps the objects safe, and whatever reads one writes it first."""
        await asyncio.sleep(_PAUSE)
        await blocking(self._lfs_store.write_unwritten)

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
        source = source or self._peers()
        may_lack = len(source.storages) if skips_lost else None
        await self._copy([index], source, urgent=urgent, may_lack=may_lack, progress=progress)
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
        indexes: Sequence[File],
        source: FileSource,
        *,
        urgent: bool = False,
        known: Sequence[Path] | None = None,
        may_lack: int | None,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """An object is skipped if `may_lack` of the sources say that they lack it.

        `known` is None for a staged index. For a record's, it has the indexes whose objects are here already.
        """
        store, done = self._lfs_store, 0

        def batches() -> Iterator[tuple[list[Row], list[File]]]:
            rows = lfs_index.merged(map(self._read, indexes))
            while batch := list(islice(rows, _ROWS_AT_A_TIME)):
                here: set[bytes] = set()
                for path in known or ():
                    with suppress(FileNotFoundError, BadIndex):
                        here.update(lfs_index.ids_between(path, batch[0].oid, batch[-1].oid))
                files = (row.file for row in batch if row.oid not in here)
                yield batch, store.missing(file for file in files if store.unwritten(file) is None)

        async def fetch_each(files: Iterator[File]) -> None:
            nonlocal done
            for file in files:
                try:
                    await self._fetch(file, source, urgent=urgent)
                except NoSource as error:
                    if may_lack is None or error.lacking < may_lack:
                        raise
                    log.warning("an LFS object may be lost", object=file.digest, why=str(error))
                if known is None:
                    store.unlisted.add(file.digest)
                progress(done := done + file.size)

        each_batch, rows = batches(), list[Row]()
        while len(rows) in (0, _ROWS_AT_A_TIME) and (batch := await blocking(next, each_batch, None)):
            rows, missing = batch
            progress(done := done + sum(row.size for row in rows) - sum(file.size for file in missing))
            if missing:
                queue = iter(missing)
                await together(fetch_each(queue) for _ in range(_AT_ONCE))
            if known is not None and store.unlisted:
                store.unlisted.difference_update(row.oid.hex() for row in rows)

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


def _is_short(index: File) -> bool:
    """Such indexes come and go with uploads, and are quick to check again."""
    return lfs_index.count(index) <= _FEW_ROWS
