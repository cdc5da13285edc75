"""Searches the files of a revision, as `git grep` does."""

import re

import msgspec

from millpond.cluster.rpc import browse
from millpond.node.browse import parsing
from millpond.node.browse.patterns import Patterns
from millpond.node.browse.reader import LITERAL_PATHS, MissingBlobs, RepositoryReader, pathspec
from millpond.node.browse.worker_tasks import PAGE_BYTES, is_absent
from millpond.node.git import promisor
from millpond.node.git.command import GitFailed, Unreadable
from millpond.node.replicas import revisions

MAX_TEXT = 8 * 1024

# Git reads each file once, so the bases of its deltas are not needed again. Keeping them costs page faults.
_SEARCHING = LITERAL_PATHS | {"GIT_CONFIG_PARAMETERS": "'core.deltaBaseCacheLimit=2m'"}
_MATCH = re.compile(rb"[0-9a-f]+:([^\0]+)\0([0-9]+)\0([^\n]*)(\n?)")
_UNREADABLE = re.compile(rb"': unable to read [0-9a-f]{40,64}$")


async def search(request: browse.SearchRequest, reader: RepositoryReader) -> browse.Matches:
    revision, path = request.revision, request.path
    root = reader.entry_in(await reader.find(revision), revision, b"")
    if root.mode != "folder":
        raise revisions.unknown(reader.version, revision, "commit or tree")
    within = reader.entry_in(await reader.find(root.oid, path), revision, path) if path else root

    async def run(reader: RepositoryReader) -> bytes:
        await _require_blobs(reader, within)
        return msgspec.msgpack.encode(await _grep(request, reader, root.oid))

    key = ("search", root.oid, path, request.query, request.matching, request.skip, request.limit)
    return msgspec.msgpack.decode(await reader.cached(key, run), type=browse.Matches)


async def _require_blobs(reader: RepositoryReader, entry: browse.TreeEntry) -> None:
    if is_absent(entry):
        raise MissingBlobs([entry.oid])
    may_lack = reader.version.record.origin and entry.mode == "folder"
    if may_lack and (absent := await promisor.absent_below(reader.git, reader.view, entry.oid + b"\n")):
        raise MissingBlobs(absent)


async def _grep(request: browse.SearchRequest, reader: RepositoryReader, root: bytes) -> browse.Matches:
    patterns = Patterns(request.matching, {"-e": request.query})
    command = ("grep", "-z", "--line-number", "-I", *patterns.options, root.decode(), *pathspec(request.path))
    environment = _SEARCHING | patterns.environment
    page, unreadable = _Page(request.skip, request.limit), []

    def note(line: bytes) -> None:
        patterns.note(line)
        # Git goes on without such a file, and may even succeed.
        if _UNREADABLE.search(line):
            unreadable.append(True)

    try:
        with patterns.refusing_bad():
            async with reader.git.stream(
                reader.view, *command, env=environment, on_stderr_line=note
            ) as output:
                async for chunk in output:
                    page.feed(chunk)
                    if page.has_more:
                        break
    except GitFailed as failure:
        if failure.cause != "exit status 1" and not unreadable:
            raise
    if unreadable:
        raise Unreadable
    return browse.Matches(root, page.matches, page.has_more)


class _Page:
    """Takes one page of matches from git's output. It never keeps more of a line than it would show."""

    def __init__(self, skip: int, limit: int) -> None:
        self.matches: list[browse.Match] = []
        self.has_more = False
        self._to_skip = skip
        self._limit = limit
        self._size = 0
        self._unfinished = b""

    def feed(self, chunk: bytes) -> None:
        data, at = self._unfinished + chunk, 0
        while not self.has_more and (found := _MATCH.match(data, at)):
            if not found[4]:
                data = data[: found.start(3) + MAX_TEXT + 1]
                break
            at = found.end()
            self._add(found[1], int(found[2]), found[3])
        self._unfinished = data[at:]

    def _add(self, path: bytes, line: int, text: bytes) -> None:
        if self._to_skip:
            self._to_skip -= 1
        elif len(self.matches) == self._limit or self._size > PAGE_BYTES:
            self.has_more = True
        else:
            self.matches.append(browse.Match(path, line, shown := parsing.cut(text, MAX_TEXT), shown != text))
            self._size += len(path) + len(shown)
