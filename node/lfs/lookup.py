"""Reads the LFS indexes of a version. They alone decide which objects a repository can read."""

import asyncio
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.rpc import lfs
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, LfsIndex, Repository, joined_lfs
from millpond.node.context import SetContext
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.replicas.applier import Version
from millpond.node.replicas.file_fetcher import FileLost
from millpond.node.storage.lfs_index import BadIndex, NewIndex, Row

_REPAIR_TIMEOUT = 0.5
_FEW_OBJECTS = 32


def indexes_of(version: Version) -> tuple[LfsIndex, ...]:
    return joined_lfs(version.record.lfs, version.pool.lfs if version.pool else ())


@contextmanager
def reading_indexes(context: SetContext, record: Repository) -> Iterator[None]:
    """An index may have just been replaced, or be damaged. Either way the request should be tried again."""
    try:
        yield
    except (FileNotFoundError, BadIndex):
        raise context.suspects.report(record) from None


async def find(context: SetContext, version: Version, oids: Collection[str]) -> dict[str, Row]:
    """By id, those of the objects that the repository can read."""
    with reading_indexes(context, version.record):
        return await find_in(context, indexes_of(version), oids)


async def find_in(context: SetContext, indexes: Sequence[LfsIndex], oids: Collection[str]) -> dict[str, Row]:
    """It raises FileNotFoundError for an index that the replica has yet to get, or BadIndex."""
    store = context.lfs_store
    if not (oids and indexes):
        return {}
    if all([store.remember(each) for each in indexes]) and len(oids) <= _FEW_OBJECTS:  # noqa: C419
        return store.find(indexes, oids)
    return await blocking(store.find, indexes, oids)


async def absent(
    context: SetContext, version: Version, pointers: Iterable[Pointer], brought: NewIndex | None = None
) -> list[Pointer]:
    """The pointers to objects that the repository cannot read. An empty file needs no object."""
    arriving = {Pointer(row.oid.hex(), row.size) for row in brought.rows()} if brought else set()
    wanted = [each for each in pointers if each.size and each not in arriving]
    found = await find(context, version, {each.oid for each in wanted})
    return [each for each in wanted if each.oid not in found or found[each.oid].size != each.size]


async def open_object(context: SetContext, file: File) -> BinaryIO:
    """For an object that `find` has returned. If this node lacks it, another may serve the request."""
    if stream := await blocking(context.lfs_store.open, file):
        return stream
    repair = context.lfs_copier.repair_soon(file)
    await asyncio.wait([repair], timeout=_REPAIR_TIMEOUT)
    if repair.done() and not repair.cancelled() and isinstance(repair.result(), FileLost):
        raise lfs.ObjectLost(
            f"LFS object {file.digest} has been lost on every storage; "
            "`git lfs push --all` from a clone that has it uploads it again"
        )
    raise ReplicaBehind(f"{context.node} lacks LFS object {file.digest}, and is asking the others for it")
