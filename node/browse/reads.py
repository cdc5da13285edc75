"""The API's reads of one commit, tag, tree or file."""

from typing import cast

import msgspec
from msgspec.structs import replace

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import TooLarge
from millpond.cluster.rpc import browse
from millpond.node.browse.reader import MissingBlobs, RepositoryReader
from millpond.node.browse.worker_tasks import (
    NO_BLOB,
    PAGE_BYTES,
    FindLastCommits,
    Found,
    ListTree,
    PathFilter,
    ReadSignature,
    ReadTag,
    is_absent,
)
from millpond.node.git.command import Unreadable
from millpond.node.replicas import revisions

_MAX_UNSTREAMED = 256 * 1024


async def commit(request: browse.FindCommitRequest, reader: RepositoryReader) -> browse.Commit:
    return await reader.commit(await reader.commit_id(request.revision))


async def signature(request: browse.FindCommitRequest, reader: RepositoryReader) -> browse.CommitSignature:
    commit = await reader.commit_id(request.revision)
    signed = await reader.ask(ReadSignature(commit), cast(type[browse.Signed | None], browse.Signed | None))
    _require_small(signed)
    return browse.CommitSignature(commit, signed)


async def tag(request: browse.FindCommitRequest, reader: RepositoryReader) -> browse.Tag:
    oid = await reader.resolve(request.revision)
    if not (found := await reader.ask(ReadTag(oid), cast(type[browse.Tag | None], browse.Tag | None))):
        raise revisions.unknown(reader.version, request.revision, "annotated tag")
    _require_small(found.signed)
    return found


async def tree(
    request: browse.ListTreeRequest, reader: RepositoryReader, only: PathFilter | None = None
) -> browse.Tree:
    start = request.start
    revision, path = (start.tree, b"") if start else (request.revision, request.path)
    folder = _folder_in(reader, await reader.find(revision, path), revision, path)
    return await _page(request, reader, folder, only)


async def search_paths(request: browse.SearchPathsRequest, reader: RepositoryReader) -> browse.Tree:
    return await tree(request, reader, PathFilter(request.path, request.query, request.ignores_case))


async def tree_with_commits(
    request: browse.ListTreeRequest, reader: RepositoryReader
) -> browse.TreeWithCommits:
    revision, path = request.start.tree if request.start else request.revision, request.path
    found = await reader.find(revision, path, kind="commit")
    tip, folder = reader.commit_in(found, revision), _folder_in(reader, found, revision, path)
    listing = await _page(request, reader, folder)
    paths = [path + b"/" + each.path if path else each.path for each in listing.entries]

    async def walk(reader: RepositoryReader) -> bytes:
        return msgspec.msgpack.encode(await reader.ask(FindLastCommits(tip, paths), list[browse.Commit]))

    encoded = await reader.cached(("last commits", tip, paths), walk)
    commits = msgspec.msgpack.decode(encoded, type=list[browse.Commit])
    if len(commits) < len(paths):
        listing = await _page(replace(request, limit=len(commits)), reader, folder)
    following = listing.next and browse.TreePosition(tip, listing.next.indexes)
    return browse.TreeWithCommits(replace(listing, next=following), commits)


async def file(request: browse.FindPathRequest, reader: RepositoryReader) -> browse.File:
    revision, path = request.revision, request.path
    found = await reader.find(revision, path, _MAX_UNSTREAMED)
    entry = file_in(reader, found, revision, path)
    if entry.size is None:
        raise MissingBlobs([entry.oid])
    return browse.File(entry.oid, entry.size, found.content, is_symlink=entry.mode == "symlink")


def file_in(reader: RepositoryReader, found: Found, revision: bytes, path: bytes) -> browse.TreeEntry:
    if (entry := reader.entry_in(found, revision, path)).mode in NO_BLOB:
        raise reader.missing("file", revision, path, _what_it_is(entry))
    return entry


def _folder_in(reader: RepositoryReader, found: Found, revision: bytes, path: bytes) -> bytes:
    if (entry := reader.entry_in(found, revision, path)).mode != "folder":
        raise reader.missing("folder", revision, path, _what_it_is(entry))
    return entry.oid


async def _page(
    request: browse.ListTreeRequest, reader: RepositoryReader, folder: bytes, only: PathFilter | None = None
) -> browse.Tree:
    place = browse.TreePosition(folder, request.start.indexes if request.start else ())
    listing = await reader.ask(ListTree(place, request.recursive, request.limit, only), browse.Tree)
    if not reader.version.record.origin and any(map(is_absent, listing.entries)):
        raise Unreadable
    return listing


def _require_small(signed: browse.Signed | None) -> None:
    """A part of either would be of no use."""
    if signed and len(signed.signature) + len(signed.text) > PAGE_BYTES:
        raise TooLarge(f"this signed object has more than {in_units(PAGE_BYTES)}; verify it in a clone")


def _what_it_is(entry: browse.TreeEntry) -> str:
    return f": that is a {'file' if entry.mode == 'executable' else entry.mode}"
