"""Reads many commits, or many small files, with one task of a worker."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc import browse
from millpond.node.browse.reader import MissingBlobs, RepositoryReader
from millpond.node.browse.worker_tasks import NO_BLOB, FindFiles, Found

T = TypeVar("T")


async def commits(request: browse.FindCommitsRequest, reader: RepositoryReader) -> browse.Commits:
    starts = await _resolve(reader, request.revisions, "commit")
    found = await reader.commits(list(filter(None, starts)))
    return browse.Commits(_in_places(starts, found))


async def files(request: browse.FindFilesRequest, reader: RepositoryReader) -> browse.Files:
    starts = await _resolve(reader, [revision for revision, _ in request.files], "object")
    asked = [(start, path) for start, (_, path) in zip(starts, request.files, strict=True) if start]
    found = await reader.ask(FindFiles(asked, request.max_size), list[Found | bytes])
    if promised := await reader.promised([each for each in found if isinstance(each, bytes)]):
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


def _file_in(found: Found | bytes) -> browse.SmallFile | None:
    if isinstance(found, bytes) or found.entry is None or found.entry.mode in NO_BLOB:
        return None
    return browse.SmallFile(found.entry, found.content)
