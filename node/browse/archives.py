"""Streams large files and archives. They use a clone's slots and its cache, so a slow client holds no git."""

import hashlib
import os
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import browse
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.node.browse import limits
from millpond.node.browse.reader import LITERAL_PATHS, MissingBlobs, ReadRunner, RepositoryReader, pathspec
from millpond.node.browse.worker_tasks import Archived, SurveyArchive, is_absent
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids
from millpond.node.reads.pack_cache import Key
from millpond.node.reads.upload_pack import StreamedBody
from millpond.node.replicas import revisions
from millpond.node.replicas.applier import Version

log = structlog.get_logger()

HELD_BACK = 1024 * 1024
# Git streams a larger file. A smaller one it holds in memory, and for a zip a compressed copy too.
_ARCHIVING = LITERAL_PATHS | {"GIT_CONFIG_PARAMETERS": "'core.bigFileThreshold=128m'"}


async def archivable(request: browse.FindPathRequest, reader: RepositoryReader) -> browse.Archivable:
    found = await reader.find(request.revision, request.path, kind="commit")
    commit = reader.commit_in(found, request.revision)
    reader.entry_in(found, request.revision, request.path)
    facts = await reader.commit(commit)
    source = facts.tree if facts.committer.time is None else commit
    refs, record = reader.version.refs, reader.version.record
    state = hex(refs.tags_checksum).encode()
    if _may_substitute(await reader.ask(SurveyArchive(facts.tree, request.path), Archived), reader):
        state = refs.checksum + record.head
    return browse.Archivable(commit, source, hashlib.sha256(state).digest())


@dataclass(frozen=True)
class Archives:
    """Identical downloads of one generation share a git process and its cached output."""

    read_runner: ReadRunner

    def blob(self, request: browse.ReadBlobRequest) -> StreamedBody:
        command = ("cat-file", "blob", request.oid.decode())
        context, require = self.read_runner.context, partial(_require_blob, request.oid)
        whole = self._stream_from_git(request.route, context.git, context.views.shared, command, require)
        if request.span is None:
            return StreamedBody(whole)
        span = range(*request.span)
        return StreamedBody(_only(span, whole), len(span))

    def archive(self, request: browse.ArchiveRequest) -> StreamedBody:
        return StreamedBody(self.from_git(request, request.format))

    def from_git(self, request: browse.ArchiveRequest, kind: str) -> AsyncGenerator[bytes | FileRange, None]:
        """The archive in one of git's formats, whichever the request names."""
        command = (
            "archive",
            f"--format={kind}",
            f"--prefix={os.fsdecode(request.prefix)}",
            request.source.decode(),
            *pathspec(request.path),
        )
        require = partial(_require_files, request.source, request.path)
        git = self.read_runner.context.git.limited(limits.MEMORY)
        # For `export-subst`, git looks at every ref, and at the .mailmap of HEAD.
        view = self.read_runner.context.views.writable
        return self._stream_from_git(request.route, git, view, command, require, _ARCHIVING)

    async def _stream_from_git(
        self,
        route: GitRequest,
        git: Git,
        open_view: Callable[[Version], AbstractAsyncContextManager[Path]],
        command: Sequence[str],
        require: Callable[[RepositoryReader], Awaitable[None]],
        env: Mapping[str, str] | None = None,
    ) -> AsyncGenerator[bytes | FileRange, None]:
        context = self.read_runner.context

        async def run() -> AsyncGenerator[bytes, None]:
            await self.read_runner.read(require, route)
            async with context.admissions.packs.slot(route):
                # Admins share the cached output with everybody else, and `export-subst` can name refs.
                version = await (await context.route_check.for_read(route)).without_hidden_refs()
                async with (
                    open_view(version) as view,
                    git.stream(view, *command, env=env) as output,
                ):
                    with self.read_runner.explaining(version):
                        async for chunk in _with_timeout(output, self.read_runner.timeout, route):
                            yield chunk

        async with context.admissions.fetches.slot(route):
            record = (await context.route_check.for_read(route)).record
            digest = hashlib.sha256(msgspec.msgpack.encode(list(map(os.fsencode, command)))).digest()
            key = Key.of(route, record, b"download " + digest)
            async with aclosing(self.read_runner.cache.get_or_run(key, run)) as pieces:
                async for piece in pieces:
                    yield piece


async def _only(
    span: range, whole: AsyncGenerator[bytes | FileRange, None]
) -> AsyncGenerator[bytes | FileRange, None]:
    """The last byte waits for the end of the blob, since only there does git notice damage.

    That also leaves the whole blob in the cache, for the client's next range.
    """
    at, last = 0, b""
    async with aclosing(whole) as pieces:
        async for piece in pieces:
            size = piece.size if isinstance(piece, FileRange) else len(piece)
            start, stop = max(span.start - at, 0), min(span.stop - 1 - at, size)
            at += size
            if isinstance(piece, FileRange):
                if 0 <= stop < size:
                    last = await blocking(os.pread, piece.descriptor, 1, piece.offset + stop)
                if start < stop:
                    yield FileRange(piece.descriptor, piece.offset + start, stop - start)
            elif stop >= 0:
                last = piece[stop : stop + 1]
                yield piece[start:stop]
    yield last


async def _with_timeout(
    output: AsyncIterator[bytes], timeout: float, route: GitRequest
) -> AsyncIterator[bytes]:
    async def next_chunk() -> bytes:
        # A few small trees can keep git busy for ever, with nothing to write.
        async with limits.within(timeout):
            return await anext(output, b"")

    # Until a byte has gone out, the client can be told of a failure, or another replica take over.
    start = bytearray()
    while len(start) < HELD_BACK and (chunk := await next_chunk()):
        start += chunk
    yield bytes(start)
    try:
        while chunk := await next_chunk():
            yield chunk
    except MillpondError as error:
        log.warning("a download broke off", repository=route.path, cause=str(error))
        raise


async def _require_blob(oid: bytes, reader: RepositoryReader) -> None:
    await reader.find(oid)


async def _require_files(source: bytes, path: bytes, reader: RepositoryReader) -> None:
    """All that git will read: the files, their attributes, and for `export-subst` the .mailmap of HEAD."""
    reader.entry_in(await reader.find(source, path), source, path)
    if reader.version.record.origin is None:
        return
    root = reader.entry_in(await reader.find(source), source, b"")
    archived = await reader.ask(SurveyArchive(root.oid, path), Archived)
    entries = [*archived.entries, *archived.attributes]
    if _may_substitute(archived, reader) and revisions.known_at_once(reader.version, b"HEAD"):
        entries += filter(None, [(await reader.find(b"HEAD", b".mailmap")).entry])
    folders = b"".join(each.oid + b"\n" for each in archived.entries if each.mode == "folder")
    absent = await promisor.absent_below(reader.git, reader.view, folders) if folders else Ids()
    absent.add(each.oid for each in entries if is_absent(each))
    if absent:
        raise MissingBlobs(absent)


def _may_substitute(archived: Archived, reader: RepositoryReader) -> bool:
    """In a partial repository, the answer must not depend on which blobs have been loaded."""
    return bool(archived.attributes) if reader.version.record.origin else archived.substitutes
