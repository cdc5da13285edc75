"""Reads the LFS object that a file of a commit stands for."""

import hashlib
import os
from collections.abc import AsyncGenerator, Generator
from contextlib import closing

import structlog

from millpond.cluster.errors import NotFound, ReplicaBehind
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File
from millpond.node.browse import reads
from millpond.node.browse.reader import RepositoryReader
from millpond.node.context import SetContext
from millpond.node.git import lfs_pointers
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.lfs import lookup
from millpond.node.reads.upload_pack import StreamedBody
from millpond.node.replicas.applier import Version

log = structlog.get_logger()

_PIECE = 1024 * 1024


class BadCopy(Exception):
    """This node's copy of an object is missing or damaged."""

    def __init__(self, file: File) -> None:
        self.file = file

    def reported(self, context: SetContext) -> ReplicaBehind:
        """Begin its repair. The error sends the request to another node."""
        context.lfs_copier.repair_soon(self.file)
        return ReplicaBehind(
            f"{context.node} has no sound copy of LFS object {self.file.digest}, and is asking the others"
        )


def not_stored(version: Version, path: bytes, pointer: Pointer) -> NotFound:
    return NotFound(
        f"{version.record.path} has no LFS object {pointer.oid} of {pointer.size:,} bytes, which "
        f"{cited(path)} points to; upload it with `git lfs push`, or leave out lfs=true to get the pointer"
    )


async def find(context: SetContext, request: browse.FindPathRequest, reader: RepositoryReader) -> browse.File:
    found = await reads.file(request, reader)
    if found.is_symlink or not (pointer := lfs_pointers.parse(found.content or b"")):
        return found
    if await lookup.absent(context, reader.version, [pointer]):
        raise not_stored(reader.version, request.path or found.oid, pointer)
    return browse.File(pointer.oid.encode(), pointer.size, None if pointer.size else b"", is_lfs=True)


def download(context: SetContext, request: browse.ReadLfsObjectRequest) -> StreamedBody:
    file = request.object

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with context.admissions.fetches.slot(request.route):
            version = await context.route_check.for_read(request.route)
            if await lookup.absent(context, version, [Pointer(file.digest, file.size)]):
                raise NotFound(f"{version.record.path} no longer has LFS object {file.digest}")
            try:
                with closing(checked_content(context, file)) as pieces:
                    while piece := await blocking(lambda: next(pieces, b"")):
                        yield piece
            except BadCopy as bad:
                raise bad.reported(context) from None

    return StreamedBody(chunks(), file.size)


def checked_content(context: SetContext, file: File) -> Generator[bytes, None, None]:
    """Of an object that the repository can read. It blocks, and raises BadCopy in place of the last piece.

    Git's own objects are checked as they are sent too, and unlike git-lfs these clients check nothing.
    """
    if (stream := context.lfs_store.open(file)) is None:
        raise BadCopy(file)
    with stream:
        digest, piece = hashlib.sha256(), stream.read(_PIECE)
        digest.update(piece)
        while stream.tell() < file.size and (following := stream.read(_PIECE)):
            yield piece
            digest.update(piece := following)
        if File(digest.hexdigest(), stream.tell()) != file:
            log.warning("an LFS object is damaged", object=file.digest)
            context.lfs_store.discard(file, os.fstat(stream.fileno()).st_ino)
            raise BadCopy(file)
    yield piece
