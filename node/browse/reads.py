"""The API's reads of refs, commits, histories, trees and files."""

from itertools import islice

from millpond.cluster.rpc import browse
from millpond.node.browse.reader import LITERAL_PATHS, MissingBlobs, RepositoryReader, pathspec
from millpond.node.browse.tree_comparison import refusing_faulty_names
from millpond.node.browse.worker_protocol import NO_BLOB, ListTree, ReadCommits, is_absent
from millpond.node.context import SetContext
from millpond.node.git.command import Unreadable

_MAX_UNSTREAMED = 256 * 1024


async def refs(context: SetContext, request: browse.ListRefsRequest) -> browse.Refs:
    table = (await context.route_check.for_read(request.route)).refs
    found = islice(table.under(request.prefix, after=request.after), request.limit + 1)
    listed = [browse.Ref(name, *ref) for name, ref in found]
    return browse.Refs(listed[: request.limit], len(listed) > request.limit)


async def commit(request: browse.FindCommitRequest, reader: RepositoryReader) -> browse.Commit:
    return await reader.commit(await reader.commit_id(request.revision))


async def history(request: browse.ListCommitsRequest, reader: RepositoryReader) -> browse.History:
    """Git does the walk: pygit2 cannot follow a path."""
    tip = await reader.commit_id(request.revision)
    excluded = None if request.exclude is None else await reader.commit_id(request.exclude)
    ends = [tip, excluded] if excluded else [tip]

    async def walk(*options: str) -> list[bytes]:
        command = ("rev-list", *options, tip.decode(), *pathspec(request.path))
        async with refusing_faulty_names(reader.git, reader.view, *(oid.decode() for oid in ends)):
            return (await reader.git.run(reader.view, *command, env=LITERAL_PATHS)).split()

    oids = await walk(
        f"--skip={request.skip}",
        f"--max-count={request.limit + 1}",
        *(["--first-parent"] if request.first_parent else []),
        *([f"^{excluded.decode()}"] if excluded else []),
    )

    async def ever_had(path: bytes) -> bool:
        return bool((await reader.find(tip, path)).entry or await walk("--max-count=1", "--full-history"))

    if request.path and not oids and not await ever_had(request.path):
        raise reader.missing("path", request.revision, request.path, ", and never had")
    commits = await reader.ask(ReadCommits(oids[: request.limit]), list[browse.Commit])
    return browse.History(tip, excluded, commits, len(oids) > len(commits))


async def tree(request: browse.ListTreeRequest, reader: RepositoryReader) -> browse.Tree:
    start = request.start
    revision, path = (start.tree, b"") if start else (request.revision, request.path)
    entry = reader.entry_in(await reader.find(revision, path), revision, path)
    if entry.mode != "folder":
        raise reader.missing("folder", revision, path, _what_it_is(entry))
    place = browse.TreePosition(entry.oid, start.indexes if start else ())
    listing = await reader.ask(ListTree(place, request.recursive, request.limit), browse.Tree)
    if not reader.version.record.origin and any(map(is_absent, listing.entries)):
        raise Unreadable
    return listing


async def file(request: browse.FindPathRequest, reader: RepositoryReader) -> browse.File:
    revision, path = request.revision, request.path
    found = await reader.find(revision, path, _MAX_UNSTREAMED)
    entry = reader.entry_in(found, revision, path)
    if entry.mode in NO_BLOB:
        raise reader.missing("file", revision, path, _what_it_is(entry))
    if entry.size is None:
        raise MissingBlobs([entry.oid])
    return browse.File(entry.oid, entry.size, found.content, is_symlink=entry.mode == "symlink")


def _what_it_is(entry: browse.TreeEntry) -> str:
    return f": that is a {'file' if entry.mode == 'executable' else entry.mode}"
