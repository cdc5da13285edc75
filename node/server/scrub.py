"""Finds damage that no request has run into: slowly in the background, or at once when asked."""

import asyncio
import errno
import hashlib
import os
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

import structlog

from millpond.cluster.errors import MillpondError, ReplicaBehind
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.state.records import File
from millpond.node.config import DEFAULT_SCRUB_RATE, NodeConfig
from millpond.node.replicas.replica import Replica
from millpond.node.server.local_set import LocalSet
from millpond.node.storage import disk
from millpond.node.storage.lfs_index import BadIndex, Row

log = structlog.get_logger()

_CHUNK = 4 * 1024 * 1024
_SHORTEST_PAUSE = 1.0
_BURST_SECONDS = 8
"""Small things are checked in bursts, each this long's share, since waking up costs more than they do."""
_MAX_SLOWDOWN = 4
"""On a machine that has more to do than it has cores."""
_INSPECTIONS_PER_SECOND = 10
_CPU_SHARE = 0.0004
"""Of a core, for each pass over small things. They cost several times as much when no cache has them."""
_MAX_STRETCH = 10
"""Keeping to that share makes a pass at most this many times as slow."""
_LEAST_COST = 512 * 1024
"""A small file counts as this many bytes, so that many of them are paced too."""
_MAX_FILES_AT_ONCE = 64
_SLOWEST_FOR_SUSPECTS = 16 * 1024 * 1024
"""Bytes a second, where `scrub_rate` is lower. Requests that run into the damage fail meanwhile."""
_UNREADABLE = (errno.EIO, errno.EBADMSG)
_REPAIR_TIMEOUT = 600.0
_LFS_ROWS_AT_A_TIME = 4096
_LFS_FAULTS_NAMED = 100
_BEHIND = "its disk has not caught up with the log"

_FileInUse = tuple[LocalSet, Replica, File]
T = TypeVar("T")


class _Pace:
    """Keeps one reader to a number of bytes a second."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._pause_due = 0.0
        """The seconds to sleep for what has been read since the last pause."""

    async def after_reading(self, size: int, files: int = 1, cpu_seconds: float = 0) -> None:
        self._pause_due += _stretched(max(size, files * _LEAST_COST) / self._rate, cpu_seconds)
        if self._pause_due >= _SHORTEST_PAUSE:
            pause, self._pause_due = self._pause_due, 0
            load = os.getloadavg()[0] / (os.cpu_count() or 1)
            await asyncio.sleep(pause * min(max(load, 1), _MAX_SLOWDOWN))


class Scrubber:
    """One for the node, since its sets share files by hard links."""

    def __init__(self, config: NodeConfig, local_sets: Callable[[], Collection[LocalSet]]) -> None:
        self._interval = config.scrub_interval
        self._rate = config.scrub_rate
        self._local_sets = local_sets

    async def inspect_forever(self) -> None:
        """Check directories and refs, which is cheap."""
        while True:
            await asyncio.sleep(self._interval)
            replicas = (replica for _, replica in self._replicas())
            while batch := list(islice(replicas, _INSPECTIONS_PER_SECOND * _BURST_SECONDS)):
                doubtful, cpu_seconds = await blocking(_timed, _doubtful_replicas, batch)
                for replica in doubtful:
                    # One that is catching up may hold its lock for a whole download. The next checkpoint
                    # inspects it.
                    if not replica.is_catching_up:
                        await replica.inspect()
                await asyncio.sleep(_stretched(len(batch) // _INSPECTIONS_PER_SECOND, cpu_seconds))

    async def read_forever(self) -> None:
        """Check every byte of every file, at `scrub_rate`."""
        pace = _Pace(self._rate)
        while self._rate:
            await asyncio.sleep(self._interval)
            seen: set[File] = set()
            files, burst = self._unseen_files(seen), self._rate * _BURST_SECONDS // _LEAST_COST
            while batch := list(islice(files, max(1, min(burst, _MAX_FILES_AT_ONCE)))):
                doubtful, cpu_seconds = await blocking(_timed, _doubtful_files, batch)
                for each in doubtful:
                    await self._check(*each, pace)
                # A higher rate than the default raises the share of a core with it.
                cpu_seconds *= DEFAULT_SCRUB_RATE / self._rate
                await pace.after_reading(0, len(batch) - len(doubtful), cpu_seconds)
            for local_set in list(self._local_sets()):
                seen = set()
                for replica in list(local_set.applier.replicas.values()):
                    await self._check_lfs(local_set, replica, pace, seen)

    async def verify(self, local_set: LocalSet, repository_id: int) -> m.Verification:
        """Check a repository and its pool now, and wait for their repair."""
        await local_set.group.read_barrier()
        record = local_set.applier.state.repositories.repository(repository_id)
        ids = [record.network.pool_id, record.id] if record.network else [record.id]
        replicas, faults = [local_set.applier.replicas[n] for n in ids], []
        left: list[str] = []
        goals = {replica: replica.target.generation for replica in replicas}
        for replica in replicas:
            try:
                found = await self._faults_of(local_set, replica, None)
            except TimeoutError:
                return m.Verification((f"{replica.target.label}: {_BEHIND}",), sound=False)
            mended, lost = await self._check_lfs(local_set, replica, None, set())
            faults += [f"{replica.target.label}: {fault}" for fault in [*found, *mended[:_LFS_FAULTS_NAMED]]]
            left += [f"{replica.target.label}: {fault}" for fault in lost[:_LFS_FAULTS_NAMED]]
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPAIR_TIMEOUT):
                # The first try may have begun before the damage was found.
                for replica in [*replicas, *replicas]:
                    await replica.attempt()
        unrepaired = {replica: replica.damage or _lag(replica, goal) for replica, goal in goals.items()}
        left += [f"{replica.target.label}: {fault}" for replica, fault in unrepaired.items() if fault]
        return m.Verification(tuple(dict.fromkeys(faults + left)), sound=not left)

    async def watch_suspects(self) -> None:
        """Check the replicas on which git has failed in a way that suggests damage, one at a time."""
        pace = _Pace(max(self._rate, _SLOWEST_FOR_SUSPECTS))
        while True:
            await next_tick(0.5)
            for local_set in list(self._local_sets()):
                # Those that come due meanwhile wait, so that one set cannot hold up the others.
                began = time.monotonic()
                while (repository_id := local_set.applier.suspects.take(began)) is not None:
                    await self._check_suspect(local_set, repository_id, pace)

    async def _check_suspect(self, local_set: LocalSet, repository_id: int, pace: _Pace) -> None:
        replica, faults = local_set.applier.replicas.get(repository_id), []
        if replica is None or replica.deleted or local_set.is_stopped:
            return
        log.info("checking a suspect", repository=replica.target.label)
        with suppress(MillpondError, TimeoutError):
            faults = await self._faults_of(local_set, replica, pace)
        if faults:
            local_set.applier.suspects.found_damaged(repository_id)
        else:
            local_set.applier.suspects.found_sound(repository_id, time.monotonic())

    async def _faults_of(self, local_set: LocalSet, replica: Replica, pace: _Pace | None) -> list[str]:
        """Whatever is found also starts the replica's repair."""
        known = replica.damage
        async with asyncio.timeout(_REPAIR_TIMEOUT):
            await replica.attempt()
        found = [known, replica.damage, await replica.inspect()]
        for file in list(replica.applied.files.values() if replica.applied else ()):
            found.append(await self._check(local_set, replica, file, pace))
        return [fault for fault in found if fault]

    def _replicas(self) -> Iterator[tuple[LocalSet, Replica]]:
        for local_set in list(self._local_sets()):
            for replica in list(local_set.applier.replicas.values()):
                if local_set in self._local_sets() and not local_set.is_stopped and not replica.deleted:
                    yield local_set, replica

    def _unseen_files(self, seen: set[File]) -> Iterator[_FileInUse]:
        for local_set, replica in self._replicas():
            for file in set(replica.applied.files.values() if replica.applied else ()) - seen:
                seen.add(file)
                yield local_set, replica, file

    async def _check(
        self, local_set: LocalSet, replica: Replica, file: File, pace: _Pace | None
    ) -> str | None:
        try:
            if await self._is_sound(local_set.store.path(file), file, replica, pace):
                return None
        except FileNotFoundError:
            return local_set.applier.report_missing(replica.target.id, file)
        return str(_mismatch(file))

    async def _check_lfs(
        self, local_set: LocalSet, replica: Replica, pace: _Pace | None, seen: set[File]
    ) -> tuple[list[str], list[str]]:
        """The faults that were repaired, and those that were not. Neither takes the replica out of use."""
        mended, lost = list[str](), list[str]()
        async for file in _lfs_objects(local_set, replica, seen):
            if local_set.lfs_store.unwritten(file) is not None:
                continue
            try:
                if await self._is_sound(local_set.lfs_store.path(file), file, replica, pace):
                    continue
                fault = f"LFS object {file.digest} does not match its checksum"
            except FileNotFoundError:
                fault = f"LFS object {file.digest} is missing"
            try:
                # It may have been dropped since its index was read.
                indexes = replica.applied.lfs if replica.applied and not replica.deleted else ()
                if await blocking(local_set.lfs_store.find, indexes, [file.digest]):
                    await local_set.context.lfs_copier.repair(file)
                    log.info("LFS object repaired", object=file.digest)
                    mended.append(fault)
            except (MillpondError, OSError, BadIndex) as error:
                log.warning("cannot repair an LFS object", object=file.digest, why=str(error))
                lost.append(f"{fault}, and {error}")
        return mended, lost

    async def _is_sound(self, path: Path, file: File, replica: Replica, pace: _Pace | None) -> bool:
        """A file that is not sound is dropped from every store. Raises FileNotFoundError."""
        inode = None
        try:
            inode = path.stat().st_ino
            if await self._digest(path, pace) == file.digest:
                return True
        except FileNotFoundError:
            raise
        except OSError as error:
            # Running out of memory or descriptors says nothing about the file.
            if error.errno not in _UNREADABLE:
                log.warning("cannot check a file", file=file.digest, why=error.strerror)
                return True
        log.warning("damaged file", file=file.digest, repository=replica.target.label)
        # The same file may be linked into other repositories, and into other sets.
        for each in list(self._local_sets()):
            with suppress(OSError):
                if await blocking(each.store.discard, file, inode):
                    each.on_damaged_file(file, _mismatch(file))
                await blocking(each.lfs_store.discard, file, inode)
        return False

    async def _digest(self, path: Path, pace: _Pace | None) -> str:
        digest = hashlib.sha256()

        def read_more() -> int:
            size = 0
            while size < _CHUNK and (count := stream.readinto(buffer)):
                digest.update(buffer[:count])
                size += count
            return size

        buffer = memoryview(bytearray(64 * 1024))
        with path.open("rb", buffering=0) as stream:
            while (size := await blocking(read_more)) >= _CHUNK:
                if pace:
                    await pace.after_reading(size)
        # With the file closed, since it may be purged meanwhile.
        if pace:
            await pace.after_reading(size)
        return digest.hexdigest()


def _timed(check: Callable[[list[T]], list[T]], batch: list[T]) -> tuple[list[T], float]:
    began = time.thread_time()
    return check(batch), time.thread_time() - began


def _stretched(pause: float, cpu_seconds: float) -> float:
    """The pause that keeps work of that cost within `_CPU_SHARE`."""
    return min(max(pause, cpu_seconds / _CPU_SHARE), pause * _MAX_STRETCH)


def _doubtful_replicas(replicas: Iterable[Replica]) -> list[Replica]:
    """A first look at several in one thread. It takes no lock, so a write can make a sound one fail."""
    doubtful = []
    for replica in replicas:
        try:
            replica.directory.check()
        except Exception:
            doubtful.append(replica)
    return doubtful


def _doubtful_files(files: Iterable[_FileInUse]) -> list[_FileInUse]:
    """All but the small files that match their digests."""

    def is_small_and_sound(local_set: LocalSet, _: Replica, file: File) -> bool:
        with suppress(OSError):
            if file.size <= _LEAST_COST:
                with open(local_set.store.location(file), "rb", buffering=0) as stream:  # noqa: PTH123
                    return disk.identify(stream.read(file.size + 1)) == file
        return False

    return [each for each in files if not is_small_and_sound(*each)]


def _mismatch(file: File) -> ReplicaBehind:
    return ReplicaBehind(f"file {file.digest[:12]} does not match its checksum")


async def _lfs_objects(local_set: LocalSet, replica: Replica, seen: set[File]) -> AsyncIterator[File]:
    """Those in the replica's indexes that are not in `seen` yet. An index is checked like any other file."""
    indexes = [each for each in (replica.applied.lfs if replica.applied else ()) if each.file not in seen]
    seen.update(each.file for each in indexes)
    with suppress(FileNotFoundError, BadIndex):
        rows = await blocking(local_set.lfs_store.rows, indexes) if indexes else None
        while rows and (batch := await blocking(list[Row], islice(rows, _LFS_ROWS_AT_A_TIME))):
            for row in batch:
                if local_set.is_stopped or replica.deleted:
                    return
                yield row.file


def _lag(replica: Replica, generation: int) -> str | None:
    """A replica that waits for its pool is not marked damaged, though it may have nothing on disk."""
    has_it = replica.deleted or (replica.applied is not None and replica.applied.generation >= generation)
    return None if has_it else _BEHIND
