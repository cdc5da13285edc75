"""Streams an archive in which each LFS pointer is replaced by its object.

Git writes a plain tar, so it still decides the entries and their attributes. Only that tar is cached. Its
pointers are looked up for each download, so the cache never has an object that the repository has lost.
"""

import asyncio
import hashlib
import os
import time
from collections.abc import AsyncGenerator, Generator, Iterable, Iterator
from contextlib import aclosing, closing, contextmanager
from dataclasses import dataclass

import msgspec

from millpond.cluster.rpc import browse
from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File
from millpond.node.browse.archive_writers import ArchiveWriter, TarGzWriter, ZipWriter
from millpond.node.browse.archives import HELD_BACK, Archives
from millpond.node.browse.archives import archivable as plain_archivable
from millpond.node.browse.lfs_files import BadCopy, checked_content, not_stored
from millpond.node.browse.reader import RepositoryReader
from millpond.node.browse.tar_entries import Entry, Item, Preamble, TarSplitter
from millpond.node.context import SetContext
from millpond.node.lfs import lookup

_PIECE = 512 * 1024
_STEP_SECONDS = 0.05


async def archivable(request: browse.FindPathRequest, reader: RepositoryReader) -> browse.Archivable:
    """Its `refs` also changes with the LFS objects that the repository can read."""
    found = await plain_archivable(request, reader)
    state = [found.refs, *(each.file for each in lookup.indexes_of(reader.version))]
    return msgspec.structs.replace(found, refs=hashlib.sha256(msgspec.msgpack.encode(state)).digest())


@dataclass(frozen=True)
class LfsArchive:
    """One download. It compresses only while it holds `threads`, which all downloads share."""

    archives: Archives
    threads: asyncio.Semaphore
    request: browse.ArchiveRequest

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        try:
            await self._check_ahead()
            # Until a byte has gone out, the client can be told of a failure, or another replica take over.
            held, least = b"", HELD_BACK
            async with aclosing(self._compressed()) as pieces:
                async for piece in pieces:
                    if len(held := held + piece) >= least:
                        yield held
                        held, least = b"", 1
            yield held
        except BadCopy as bad:
            raise bad.reported(self._context) from None

    @property
    def _context(self) -> SetContext:
        return self.archives.read_runner.context

    async def _check_ahead(self) -> None:
        """Only the tar shows what `export-ignore` leaves out. A few small trees can make it endless."""
        deadline = None
        async with aclosing(self._checked_items()) as batches:
            async for _ in batches:
                deadline = deadline or time.monotonic() + self.archives.read_runner.timeout
                if time.monotonic() > deadline:
                    return

    async def _compressed(self) -> AsyncGenerator[bytes, None]:
        with self._writer() as writer:
            # They are checked again, since `export-subst` can write another pointer this time.
            async with aclosing(self._checked_items()) as batches:
                async for items in batches:
                    with closing(self._written(writer, items)) as output:
                        while (piece := await self._step(output)) is not None:
                            yield piece
            output_left = writer.finish()
            while (piece := await self._step(output_left)) is not None:
                yield piece

    @contextmanager
    def _writer(self) -> Iterator[ArchiveWriter]:
        if self.request.format == "tar.gz":
            yield TarGzWriter()
        else:
            with self._context.scratch.nameless_file() as directory:
                yield ZipWriter(directory)

    async def _checked_items(self) -> AsyncGenerator[list[Item], None]:
        splitter = TarSplitter()
        async with aclosing(self.archives.from_git(self.request, "tar")) as tar:
            async for piece in tar:
                for part in _parts_of(piece):
                    async with self.threads:
                        items = await blocking(_split, splitter, part)
                    await self._require_objects(items)
                    yield items

    async def _require_objects(self, items: list[Item]) -> None:
        paths = {each.pointer: each.path for each in items if isinstance(each, Entry) and each.pointer}
        if not paths:
            return
        context, request = self._context, self.request
        # By id, so that a rename breaks no download. The route was checked when the tar began.
        version = await context.applier.version(
            request.route.repository_id, self.archives.read_runner.timeout
        )
        if absent := await lookup.absent(context, version, paths):
            raise not_stored(version, paths[absent[0]].removeprefix(request.prefix), absent[0])
        files = [File(each.oid, each.size) for each in paths if each.size]
        if missing := await blocking(context.lfs_store.missing, files):
            raise BadCopy(missing[0])

    def _written(self, writer: ArchiveWriter, items: Iterable[Item]) -> Generator[bytes, None, None]:
        for item in items:
            if isinstance(item, Preamble):
                yield writer.preamble(item)
            elif isinstance(item, bytes):
                yield writer.write(item)
            else:
                yield writer.begin(item)
                if item.pointer and item.size:
                    with closing(checked_content(self._context, File(item.pointer.oid, item.size))) as pieces:
                        yield from map(writer.write, pieces)

    async def _step(self, output: Iterator[bytes]) -> bytes | None:
        async with self.threads:
            return await blocking(_some_of, output)


def _parts_of(piece: bytes | FileRange) -> Iterator[bytes | FileRange]:
    if isinstance(piece, bytes):
        yield piece
    else:
        for at in range(0, piece.size, _PIECE):
            yield FileRange(piece.descriptor, piece.offset + at, min(_PIECE, piece.size - at))


def _split(splitter: TarSplitter, part: bytes | FileRange) -> list[Item]:
    return splitter.feed(
        part if isinstance(part, bytes) else os.pread(part.descriptor, part.size, part.offset)
    )


def _some_of(output: Iterator[bytes]) -> bytes | None:
    """None at the end. It returns soon even with little output, so that a download can be cancelled."""
    pieces, size, deadline = [], 0, time.monotonic() + _STEP_SECONDS
    for piece in output:
        pieces.append(piece)
        if (size := size + len(piece)) >= _PIECE or time.monotonic() > deadline:
            break
    return b"".join(pieces) if pieces else None
