"""Reads many commits, or many small files, with one task of a worker."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.node.browse.reader import MissingBlobs, RepositoryReader
from millpond.node.browse.worker_tasks import NO_BLOB, FindFiles, Found, is_absent
from millpond.node.git.ids import Ids
from millpond.node.git.promisor import PromisedBlobs

T = TypeVar("T")


async def commits(request: browse.FindCommitsRequest, reader: RepositoryReader) -> browse.Commits:
    starts = await _resolve(reader, request.revisions, "commit")
    found = await reader.commits(list(filter(None, starts)))
    return browse.Commits(_in_places(starts, found))


async def files(request: browse.FindFilesRequest, reader: RepositoryReader) -> browse.Files:
    starts = await _resolve(reader, [revision for revision, _ in request.files], "object")
    asked = [(start, path) for start, (_, path) in zip(starts, request.files, strict=True) if start]
    found = await reader.ask(FindFiles(asked, request.max_size), list[Found | None])
    absent = [start for (start, _), each in zip(asked, found, strict=False) if each is None]
    absent += [each.entry.oid for each in found if each and each.entry and is_absent(each.entry)]
    reader.require_stored(absent)
    if absent and (promised := await _promised(reader, absent)):
        raise MissingBlobs(promised)
    return browse.Files(_in_places(starts, map(_file_in, found)))


async def _resolve(reader: RepositoryReader, revisions: list[bytes], kind: str) -> list[bytes | None]:
    ids: dict[bytes, bytes | None] = dict.fromkeys(revisions)
    for revision in ids:
        with suppress(NotFound):
            ids[revision] = await reader.resolve(revision, kind)
    return [ids[revision] for revision in revisions]


def _in_places(starts: list[bytes | None], results: Iterable[T | None]) -> list[T | None]:
    """`results` are for the starts that are known, or for the first of them."""
    placed: list[T | None] = []
    rest = iter(results)
    with suppress(StopIteration):
        for start in starts:
            placed.append(next(rest) if start else None)
    return placed


def _file_in(found: Found | None) -> browse.SmallFile | None:
    if found is None or found.entry is None or found.entry.mode in NO_BLOB:
        return None
    return browse.SmallFile(found.entry, found.content)


async def _promised(reader: RepositoryReader, oids: list[bytes]) -> Ids:
    record, pool = reader.version.record, reader.version.pool
    return await blocking(
        PromisedBlobs.of(reader.view, (*record.packs, *(pool.packs if pool else ()))).cover, oids
    )
