"""Gives up the oldest trash when the node would otherwise refuse new data."""

import asyncio
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc.messages import REPLICA_OVERHEAD
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.state.records import Repository
from millpond.cluster.state.trash import Trashed, is_trashed
from millpond.node.server.local_set import LocalSet
from millpond.node.storage.space import Space

log = structlog.get_logger()

_MOST_AT_ONCE = 100
_CALLER_TIMEOUT = 25.0
_REMOVAL_TIMEOUT = 10.0
_PAUSE_AFTER_FAILURE = 60.0


class _Item(NamedTuple):
    trashed: Trashed
    local_set: LocalSet
    size: int
    """At most what removing it frees, once the older ones are gone."""

    @property
    def is_there(self) -> bool:
        record = self.local_set.applier.state.repositories.records.get(self.trashed.id)
        return record is not None and record.path == self.trashed.path


class TrashEvictor:
    """A removal changes the catalog too, so the node only names repositories, and a router removes them."""

    def __init__(
        self, space: Space, local_sets: Callable[[], Collection[LocalSet]], background: Background
    ) -> None:
        self._space, self._local_sets, self._background = space, local_sets, background
        self._waiting_for: Sequence[_Item] = ()
        self._work: asyncio.Task[None] | None = None
        self._not_before = 0.0
        self._names_without_trash: list[int] | None = None

    @property
    def evicts(self) -> tuple[int, ...]:
        return tuple(item.trashed.id for item in self._waiting_for if item.is_there)

    @property
    def is_working(self) -> bool:
        return self._work is not None and not self._work.done()

    async def evict(self, size: int) -> None:
        """It returns when there is room for `size` bytes, or when no more can be done for now."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CALLER_TIMEOUT):
                while self._space.shortfall(size) and self._can_help(size):
                    if self._work is None or self._work.done():
                        self._work = self._background.spawn(self._evict_some(size))
                    await asyncio.shield(self._work)

    def _can_help(self, size: int) -> bool:
        """An upload that could never fit costs no trash, unless the node is low on disk anyway."""
        if self.is_working:
            return True
        if asyncio.get_running_loop().time() < self._not_before or not (items := self._oldest_first()):
            return False
        return not self._space.room or self._space.shortfall(size) <= sum(item.size for item in items)

    async def _evict_some(self, size: int) -> None:
        # What was removed lately may be enough, and is on the disk until the next checkpoint.
        await _free_files(self._local_sets())
        chosen = list(islice(_enough(self._oldest_first(), self._space.shortfall(size)), _MOST_AT_ONCE))
        for trashed, *_ in chosen:
            log.warning(
                "low on disk, so giving up the oldest trash", repository=trashed.former_path, id=trashed.id
            )
        self._waiting_for = chosen
        try:
            while left := self.evicts:
                async with asyncio.timeout(_REMOVAL_TIMEOUT):
                    while self.evicts == left:
                        await asyncio.sleep(0.05)
        except TimeoutError:
            log.warning("no router has removed the trash that was given up", ids=list(self.evicts))
            self._not_before = asyncio.get_running_loop().time() + _PAUSE_AFTER_FAILURE
        finally:
            self._waiting_for = ()
        if not await _free_files({item.local_set for item in chosen}):
            # Giving up more would free nothing either.
            self._not_before = asyncio.get_running_loop().time() + _PAUSE_AFTER_FAILURE

    def _oldest_first(self) -> list[_Item]:
        local_sets = [each for each in self._local_sets() if each.group.leader and not each.is_stopped]
        names = [each.applier.state.repositories.names_checksum for each in local_sets]
        if names == self._names_without_trash:
            return []
        items = sorted(
            (item for each in local_sets for item in _items_of(each)),
            key=lambda item: item.trashed.deleted_at,
        )
        self._names_without_trash = None if items else names
        return items


def _items_of(local_set: LocalSet) -> Iterator[_Item]:
    state = local_set.applier.state
    found = [
        (Trashed.at(record.path), record)
        for record in state.repositories.records.values()
        if record.path and is_trashed(record.path) and not state.moves.departure_of(record.id)
    ]
    members_left: dict[int, int] = {}
    for trashed, record in sorted(found, key=lambda each: each[0].deleted_at):
        size = _size_of(record)
        if pool := state.repositories.pool_of(record):
            members_left[pool.id] = (
                members_left.get(pool.id, len(state.repositories.pool_members[pool.id])) - 1
            )
            size += 0 if members_left[pool.id] else _size_of(pool)
        yield _Item(trashed, local_set, size)


def _size_of(record: Repository) -> int:
    return record.size + record.lfs_size + REPLICA_OVERHEAD


def _enough(items: Sequence[_Item], shortfall: int) -> Iterator[_Item]:
    for item in items:
        if shortfall <= 0:
            return
        shortfall -= item.size
        yield item


async def _free_files(local_sets: Collection[LocalSet]) -> bool:
    """Whether every set could."""

    async def free(local_set: LocalSet) -> bool:
        with suppress(MillpondError, OSError, TimeoutError):
            async with asyncio.timeout(_REMOVAL_TIMEOUT):
                await local_set.free_unused_files()
            return True
        return False

    return all(await asyncio.gather(*map(free, list(local_sets))))
