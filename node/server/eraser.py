"""Deletes what a node still has of purged objects outside its repositories, and says what is left.

A pack is found by its index, which lies beside it wherever a node keeps one, and an LFS object by its name or
an index. The journal has small ones too, so every set makes a checkpoint: a repository may have been in any.
"""

import asyncio
import binascii
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import purges
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.state.records import File, Repository
from millpond.node.git.id_tables import find_in_index
from millpond.node.server.local_set import LocalSet, NodeContext
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex, Row

log = structlog.get_logger()

_LOOK_EVERY = 2.0
_LONGEST_PAUSE = 300.0


class Eraser:
    """One for the node. It deletes nothing that a record lists, and stops no push and no fetch."""

    def __init__(self, node: NodeContext, local_sets: Callable[[], Collection[LocalSet]]) -> None:
        self._data_dir = node.data_dir
        self._file_fetcher = node.file_fetcher
        self._router_copies = node.router_copies
        self._local_sets = local_sets
        self._lock = asyncio.Lock()

    async def follow_purges(self) -> None:
        """Erase unasked too, since this node may have been down or cut off when the router asked."""
        objects: set[str] = set()
        pause = _LOOK_EVERY
        due = 0.0
        clock = asyncio.get_running_loop().time
        while True:
            await next_tick(_LOOK_EVERY)
            for local_set in self._local_sets():
                if local_set.applier.newly_blocked:
                    objects |= local_set.applier.newly_blocked
                    local_set.applier.newly_blocked.clear()
                    pause, due = _LOOK_EVERY, 0
            if objects and clock() >= due:
                try:
                    erased = await self.erase(purges.EraseRequest(tuple(objects)))
                except OSError as error:
                    log.warning("cannot look for purged objects yet", why=error.strerror)
                else:
                    objects = objects if erased.in_use or erased.sets else set()
                pause = min(2 * pause, _LONGEST_PAUSE)
                due = clock() + pause

    async def erase(self, request: purges.EraseRequest) -> purges.Erased:
        oids = [oid.encode() for oid in request.objects]
        async with self._lock:
            local_sets = list(self._local_sets())
            faults = await asyncio.gather(*map(_compact, local_sets))
            failed = {each.set_peers.set_id: why for each, why in zip(local_sets, faults, strict=True) if why}
            await self._file_fetcher.drop_incomplete()

            listed: set[int] = set()
            repositories, moved, folders = list[str](), list[str](), [self._data_dir.root / "scratch"]
            unswept: list[Path] = []
            for local_set in local_sets:
                state = local_set.applier.state
                records = list(state.repositories.records.values())
                having = await blocking(_having, local_set, records, oids, listed)
                if local_set.set_peers.set_id in failed:
                    continue
                for record in having:
                    members = (each for each in records if each.network and each.network.pool_id == record.id)
                    paths = (each.label for each in (members if record.is_pool else [record]))
                    (moved if state.moves.has_left(record.id) else repositories).extend(paths)
                folders += local_set.folders_in_flux()
                unswept += await blocking(_unlisted_lfs_objects, local_set, having, request.objects)

            strays = await blocking(lambda: list(_indexes_with(folders, oids, listed)))
            for local_set in local_sets:
                await local_set.release_leases_with(strays)
            in_use = await blocking(
                lambda: [str(path.absolute()) for path in (*strays, *unswept) if path.exists()]
            )
        fenced = await blocking(self._data_dir.folders_out_of_use)
        routers = await self._router_copies.wait_until_dropped()
        return purges.Erased(
            tuple(in_use), tuple(repositories), tuple(moved), failed, tuple(map(str, fenced)), tuple(routers)
        )


async def _compact(local_set: LocalSet) -> str | None:
    """Why the set could not free its files, if it could not."""
    try:
        await local_set.free_unused_files()
    except TimeoutError:
        return "a replica is not on disk yet"
    except (MillpondError, OSError) as error:
        return str(error)
    return None


def _having(
    local_set: LocalSet, records: Collection[Repository], oids: list[bytes], inodes: set[int]
) -> list[Repository]:
    """The records with an index that lists one of the objects. It adds the inodes of those indexes."""
    has_one: dict[File, bool] = {}
    for index in {index for record in records for index in _indexes_of(record)}:
        with suppress(FileNotFoundError):
            path = local_set.store.path(index)
            has_one[index] = _lists_one(path, oids)
            if has_one[index]:
                inodes.add(path.stat().st_ino)
    return [record for record in records if any(map(has_one.get, _indexes_of(record)))]


def _indexes_of(record: Repository) -> list[File]:
    return [*(pack.index for pack in record.packs), *(index.file for index in record.lfs)]


def _lists_one(path: Path, oids: list[bytes]) -> bool:
    if lfs_ids := [oid for oid in oids if len(oid) == 64]:
        with suppress(BadIndex):
            return path.name.rpartition("-")[2].encode() in lfs_ids or bool(
                lfs_index.find(path, map(binascii.unhexlify, lfs_ids))
            )
    return bool(find_in_index(path, oids))


def _unlisted_lfs_objects(
    local_set: LocalSet, having: Iterable[Repository], oids: Collection[str]
) -> list[Path]:
    """Where they would be, if the sweep has had to leave them."""
    store, listed = local_set.lfs_store, dict[str, Row]()
    with suppress(FileNotFoundError, BadIndex):
        listed = store.find((index for record in having for index in record.lfs), oids)
    return [store.path(File(oid, 0)) for oid in oids if oid not in listed]


def _indexes_with(folders: Iterable[Path], oids: list[bytes], listed: set[int]) -> Iterator[Path]:
    """Those that list one of the objects, and are not links to the index of a record."""
    has_one = dict.fromkeys(listed, False)
    for folder in folders:
        for parent, _, names in os.walk(folder):
            for path in (Path(parent, name) for name in names):
                with suppress(FileNotFoundError):
                    if (inode := path.stat().st_ino) not in has_one:
                        has_one[inode] = _lists_one(path, oids)
                    if has_one[inode]:
                        yield path
