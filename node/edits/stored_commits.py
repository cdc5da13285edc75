"""Reads the commits that a cherry-pick, a revert or a rebase starts from."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from millpond.cluster.config.settings import in_units
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import messages
from millpond.node.edits.catfile import CatFile
from millpond.node.edits.merge_repository import ADVICE, MergeRepository

_MAX_BYTES = 16 * 1024 * 1024
_TOO_LONG = f"the commits to read, with their messages, take over {in_units(_MAX_BYTES)}; {ADVICE}"
_LINKS = re.compile(rb"tree \w+(?:\nparent \w+)*+")
_AUTHOR = re.compile(rb"\nauthor (.*)")


class StoredCommit(NamedTuple):
    """Its author and message are in UTF-8, as git would write them into a copy."""

    oid: bytes
    tree: bytes
    parents: list[bytes]
    author: bytes | None
    """None only with an old fault."""
    message: bytes


class StoredCommits:
    """One git process reads them all."""

    def __init__(self, repository: MergeRepository, reader: CatFile) -> None:
        self._repository = repository
        self._reader = reader

    @classmethod
    @asynccontextmanager
    async def open(cls, repository: MergeRepository) -> AsyncIterator["StoredCommits"]:
        async with CatFile.open(repository.git, repository.path, _MAX_BYTES, _TOO_LONG) as reader:
            yield cls(repository, reader)

    async def read(self, oid: bytes) -> StoredCommit:
        (data,) = await self._reader.read([oid])
        header, _, message = data.partition(b"\0")[0].partition(b"\n\n")
        if b"\nencoding " in header:
            # Python's codecs differ from the iconv that git uses, in their names and in some characters.
            shown = await self._shown(oid, "raw")
            converted = shown.partition(b"\n")[2].partition(b"\n\n")[0]
            # Git converts the whole object, so an encoding such as UTF-16 garbles the ids too.
            if _links_in(converted) == _links_in(header):
                header, message = converted, (await self._shown(oid, "%x00%B%x00")).split(b"\0")[1]
        return await blocking(_parse, oid, header, message)

    async def tree_of(self, oid: bytes | None) -> bytes:
        """None stands for the parent of a root commit."""
        if oid is None:
            return self._repository.empty_tree
        (data,) = await self._reader.read([oid])
        return data[len(b"tree ") :][: len(oid)].lower()

    async def _shown(self, oid: bytes, form: str) -> bytes:
        options = ("--max-count=1", "--encoding=UTF-8", f"--format={form}", oid.decode())
        return await self._repository.git.run(self._repository.path, "rev-list", *options)


def _links_in(header: bytes) -> list[bytes]:
    """The tree, and then the parents. Git also reads ids in upper case."""
    found = _LINKS.match(header)
    return found[0].lower().split()[1::2] if found else []


def _parse(oid: bytes, header: bytes, message: bytes) -> StoredCommit:
    tree, *parents = _links_in(header)
    author = _AUTHOR.search(header)
    return StoredCommit(
        oid,
        tree,
        parents,
        messages.as_utf8(author[1]) if author else None,
        messages.as_utf8(messages.of_copy(message)),
    )
