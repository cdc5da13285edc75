"""Finds the promised blobs that git needs to follow a file across renames, in a partial repository.

Git stops at the first blob that it cannot read, and names it. That blob is loaded together with those that
git is about to need, so the origin is asked once for each name that the file has had, and for each rename.
"""

import os
import re
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import NamedTuple

from millpond.cluster.runtime.threads import blocking
from millpond.node.browse.reader import LITERAL_PATHS, MissingBlobs, RepositoryReader, pathspec
from millpond.node.browse.tree_comparison import refusing_faulty_names
from millpond.node.git import promisor
from millpond.node.git.command import GitFailed
from millpond.node.git.ids import Ids

_UNREADABLE = re.compile(r"(?:unable to read|[Cc]annot read blob|bad object) ([0-9a-f]{40,64})\b")
_RECORD = re.compile(rb"\x01([0-9a-f ]+)\0|:[0-7]+ [0-7]+ ([0-9a-f]+) ([0-9a-f]+) ([A-Z])\0([^\0]+)\0")
_RAW = ("--raw", "-r", "-z", "--no-abbrev", "--no-renames")
_MAX_SOURCES = 1000


class _Change(NamedTuple):
    commits: list[bytes]
    """In a log, the commit and then its parents."""
    old: bytes
    new: bytes
    status: bytes
    path: bytes


@asynccontextmanager
async def loading_across_renames(
    reader: RepositoryReader, tip: bytes, path: bytes, *, finds_copies: bool
) -> AsyncIterator[None]:
    """For a block that runs `git blame`, or with `finds_copies` `git log --follow`."""
    try:
        yield
    except GitFailed as failure:
        if not (reader.version.record.origin and (named := _UNREADABLE.search(failure.cause))):
            raise
        blob = named[1].encode()
        batch = await blobs_with(reader, tip, path, blob, finds_copies=finds_copies)
        raise MissingBlobs(batch, step=blob) from None


async def blobs_with(
    reader: RepositoryReader, tip: bytes, path: bytes, blob: bytes, *, finds_copies: bool
) -> Ids:
    """This blob, and those that git needs together with it."""
    async with (
        refusing_faulty_names(reader.git, reader.view, tip.decode()),
        aclosing(_batches(reader, tip, path, finds_copies)) as batches,
    ):
        async for batch in batches:
            if await batch.among(Ids([blob])):
                return batch
    return Ids([blob])


async def _batches(
    reader: RepositoryReader, tip: bytes, path: bytes, finds_copies: bool
) -> AsyncGenerator[Ids, None]:
    """A name's versions, the files that it may have been made from, and then the same for the older name."""

    async def git(*command: str) -> bytes:
        return await reader.git.run(reader.view, *command, env=LITERAL_PATHS)

    waiting, seen = deque([(tip, path)]), set()
    while waiting:
        start, name = waiting.popleft()
        # Only blame looks into merges.
        walk = ("log", "--full-history", "--format=%x01%H %P", *_RAW, *([] if finds_copies else ["-m"]))
        versions = await _changes(await git(*walk, start.decode(), *pathspec(name)))
        if not finds_copies:
            yield Ids(oid for each in versions for oid in (each.old, each.new))
        for added in (each for each in versions if each.status == b"A"):
            for parent in added.commits[1:]:
                if (parent, name) in seen:
                    continue
                seen.add((parent, name))
                ends = (parent.decode(), added.commits[0].decode())
                if finds_copies:
                    sources = await promisor.absent_below(
                        reader.git, reader.view, parent + b"\n", "--no-walk"
                    )
                    detect = ["--follow", *ends, *pathspec(name)]
                else:
                    deleted = await _changes(await git("diff-tree", *_RAW, "--diff-filter=D", *ends))
                    sources = Ids(each.old for each in deleted)
                    names = (os.fsdecode(each.path) for each in deleted[:_MAX_SOURCES])
                    detect = ["--find-renames", *ends, *pathspec(name), *names]
                yield sources | Ids([added.new])
                # It fails for want of blobs if git has not come this way.
                with suppress(GitFailed):
                    found = await git("diff-tree", "-r", "-z", "--name-status", "--diff-filter=RC", *detect)
                    waiting += [(parent, older) for older in found.split(b"\0")[1:2]]


async def _changes(stdout: bytes) -> list[_Change]:
    def parse() -> Iterator[_Change]:
        commits: list[bytes] = []
        for found in _RECORD.finditer(stdout):
            if found[1]:
                commits = found[1].split()
            else:
                yield _Change(commits, *found.groups()[1:])

    return await blocking(lambda: list(parse()))
