"""Downloads the objects of LFS pointers from an origin, and makes the index that lists them."""

import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, LfsIndex
from millpond.cluster.version import LFS_LEVEL
from millpond.node.context import SetContext
from millpond.node.git.http_client import OriginClient
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.origin.lfs_client import Lacking
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import Row


class KeepsFailing(Exception):
    """Its words say how the origin's LFS server fails."""


@dataclass
class FetchedLfs:
    """Each pointer that needs an object is in `objects`, `lacking`, or one of the lists."""

    indexes: tuple[LfsIndex, ...] = ()
    """One that lists `objects`, or none."""
    index_files: dict[File, bytes] = field(default_factory=dict)
    objects: dict[File, Path] = field(default_factory=dict)
    lacking: defaultdict[Lacking, list[Pointer]] = field(default_factory=lambda: defaultdict(list))
    blocked: list[Pointer] = field(default_factory=list)
    too_large: list[Pointer] = field(default_factory=list)
    too_early: list[Pointer] = field(default_factory=list)
    """The set's format level has no LFS objects yet."""


class LfsFetch:
    """`folder` has each object under its id, so a second `bring` downloads none of them again.

    It never looks in the node's store: a pointer does not show that its repository may read the object.
    """

    def __init__(
        self, context: SetContext, folder: Path, meter: ProgressMeter, max_size: int, *, insists: bool = False
    ) -> None:
        """If it `insists`, a server that keeps failing raises KeepsFailing, and is not just reported."""
        self._context = context
        self._folder = folder
        self._meter = meter
        self._max_size = max_size
        self._insists = insists
        self._downloaded: set[Pointer] = set()

    async def bring(
        self,
        connect: Callable[[], AbstractAsyncContextManager[OriginClient]],
        pointers: Iterable[Pointer],
        blocked: Collection[str],
    ) -> FetchedLfs:
        """The repository must list none of the objects yet. It connects only if it has something to ask."""
        fetched, purged, wanted = FetchedLfs(), frozenset(blocked), list[Pointer]()
        for pointer in await blocking(lambda: sorted(each for each in pointers if each.size)):
            if pointer.oid in purged:
                fetched.blocked.append(pointer)
            else:
                (fetched.too_large if pointer.size > self._max_size else wanted).append(pointer)
        if wanted and not await self._can_store():
            fetched.too_early = wanted
        elif wanted:
            if needed := [each for each in wanted if each not in self._downloaded]:
                await blocking(self._folder.mkdir, exist_ok=True)
                async with connect() as client:
                    await self._download(client, needed, fetched)
            await blocking(self._list, [each for each in wanted if each in self._downloaded], fetched)
        return fetched

    async def _can_store(self) -> bool:
        if self._context.applier.state.level < LFS_LEVEL:
            # An import downloads on any member, and the router may only just have raised the level.
            await self._context.group.read_barrier()
        return self._context.applier.state.level >= LFS_LEVEL

    async def _download(self, client: OriginClient, pointers: list[Pointer], fetched: FetchedLfs) -> None:
        meter = self._meter
        meter.step, meter.items_done, meter.items_total = "downloading LFS objects", 0, len(pointers)

        async def watch(chunks: AsyncIterator[bytes], size: int) -> AsyncIterator[bytes]:
            await self._context.space_check.require_room(size)
            async for chunk in self._context.space_check.while_there_is_room(chunks):
                meter.bytes_done += len(chunk)
                yield chunk

        def report(pointer: Pointer, lacking: Lacking | None) -> None:
            meter.items_done += 1
            if lacking and lacking.may_pass and self._insists:
                raise KeepsFailing(lacking.why)
            if lacking:
                fetched.lacking[lacking].append(pointer)
            else:
                self._downloaded.add(pointer)

        await client.lfs().download(pointers, self._folder, watch, report)

    def _list(self, pointers: list[Pointer], fetched: FetchedLfs) -> None:
        fetched.objects = {File(each.oid, each.size): self._folder / each.oid for each in pointers}
        if pointers:
            now = int(time.time())
            new = lfs_index.build(Row.of(file, now) for file in fetched.objects)
            fetched.indexes, fetched.index_files = (new.index,), {new.index.file: new.data}
