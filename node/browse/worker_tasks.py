"""The tasks that a node sends to a worker, each with the code that the worker runs for it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Literal

import msgspec
from msgspec.structs import replace

from millpond.cluster.rpc.browse import Commit, Signed, Tag, Tree, TreeEntry, TreePosition
from millpond.node.browse import parsing, signatures
from millpond.node.browse.errors import Absent
from millpond.node.browse.last_commits import LastCommits

if TYPE_CHECKING:
    from millpond.node.browse.objects import ObjectReader

PAGE_BYTES = 4 * 1024 * 1024
"""A page ends with the item that takes it past this."""

NO_BLOB = ("folder", "submodule")


class Found(msgspec.Struct, frozen=True):
    commit: bytes | None
    """None if the search began at a tree or a blob."""
    entry: TreeEntry | None
    content: bytes | None = None


class Find(msgspec.Struct, frozen=True, tag=True):
    """Goes through tags and a commit, and then down a path."""

    start: bytes
    path: bytes
    max_content: int = -1
    """A file comes with its content if it is no larger."""

    def perform(self, objects: "ObjectReader") -> Found:
        oid, commit = self.start, None
        while (kind := _kind_of(objects, oid)) in ("tag", "commit"):
            commit = oid if kind == "commit" else None
            oid = parsing.pointee(objects.read(oid))
        entry: TreeEntry | None = TreeEntry(b"", "folder" if kind == "tree" else "file", oid)
        for name in self.path.split(b"/") if self.path else ():
            if entry is None or entry.mode != "folder":
                return Found(commit, None)
            entry = parsing.entry_named(entry.oid, objects.read(entry.oid), name)
        entry = entry and _sized(objects, entry)
        if entry and entry.size is not None and entry.size <= self.max_content:
            return Found(commit, entry, objects.read(entry.oid))
        return Found(commit, entry)


class FindFiles(msgspec.Struct, frozen=True, tag=True):
    """Like `Find` for each start and path, until a page is full. An absent object gives its id."""

    files: list[tuple[bytes, bytes]]
    max_content: int

    def perform(self, objects: "ObjectReader") -> list[Found | bytes]:
        files: list[Found | bytes] = []
        size = 0
        for start, path in self.files:
            try:
                found = Find(start, path, self.max_content).perform(objects)
            except Absent as absent:
                files.append(absent.oid)
                continue
            files.append(found.entry.oid if found.entry and is_absent(found.entry) else found)
            if (size := size + len(found.content or b"")) > PAGE_BYTES:
                break
        return files


class FindCommits(msgspec.Struct, frozen=True, tag=True):
    """Goes through tags to each commit, and stops early when a page is full.

    In place of a commit it gives the id of an absent object, or None for one of another kind.
    """

    starts: list[bytes]

    def perform(self, objects: "ObjectReader") -> list[Commit | bytes | None]:
        commits: list[Commit | bytes | None] = []
        size = 0
        for start in self.starts:
            oid = start
            while (header := objects.header(oid)) and header.kind == "tag":
                oid = parsing.pointee(objects.read(oid))
            if header is None or header.kind != "commit":
                commits.append(None if header else oid)
                continue
            commits.append(commit := parsing.commit_of(oid, objects.read(oid)))
            if (size := size + _size_of(commit)) > PAGE_BYTES:
                break
        return commits


class ReadCommits(msgspec.Struct, frozen=True, tag=True):
    """Parses commits, and stops early when a page is full."""

    oids: list[bytes]

    def perform(self, objects: "ObjectReader") -> list[Commit]:
        commits, size = [], 0
        for oid in self.oids:
            commits.append(commit := parsing.commit_of(oid, objects.read(oid)))
            if (size := size + _size_of(commit)) > PAGE_BYTES:
                break
        return commits


class FindLastCommits(msgspec.Struct, frozen=True, tag=True):
    """Gives the last commit of each path, and stops early when a page is full."""

    tip: bytes
    paths: list[bytes]

    def perform(self, objects: "ObjectReader") -> list[Commit]:
        return ReadCommits(LastCommits(objects).of(self.tip, self.paths)).perform(objects)


class ReadTimes(msgspec.Struct, frozen=True, tag=True):
    """Gives the time at which each tag or commit was made, 0 for another object, and None if absent."""

    oids: list[bytes]

    def perform(self, objects: "ObjectReader") -> list[int | None]:
        def time_of(oid: bytes) -> int | None:
            if (header := objects.header(oid)) is None:
                return None
            return parsing.creation_time(objects.read(oid)) if header.kind in ("tag", "commit") else 0

        return list(map(time_of, self.oids))


class ReadSignature(msgspec.Struct, frozen=True, tag=True):
    commit: bytes

    def perform(self, objects: "ObjectReader") -> Signed | None:
        return _bounded(signatures.of_commit(self.commit, objects.read(self.commit)))


class ReadTag(msgspec.Struct, frozen=True, tag=True):
    """Gives None for any other kind of object."""

    oid: bytes

    def perform(self, objects: "ObjectReader") -> Tag | None:
        if _kind_of(objects, self.oid) != "tag":
            return None
        tag = parsing.tag_of(self.oid, objects.read(self.oid))
        return replace(tag, signed=_bounded(tag.signed))


class CountLines(msgspec.Struct, frozen=True, tag=True):
    blob: bytes

    def perform(self, objects: "ObjectReader") -> int:
        data = objects.read(self.blob)
        return data.count(b"\n") + (data[-1:] not in b"\n")


class PathFilter(msgspec.Struct, frozen=True):
    """Lets through all but folders, if their path from the root has the text."""

    folder: bytes
    text: bytes
    ignores_case: bool

    def predicate(self) -> Callable[[TreeEntry], bool]:
        fold = _folded if self.ignores_case else bytes
        text, prefix = fold(self.text), self.folder + b"/" if self.folder else b""
        return lambda entry: entry.mode != "folder" and text in fold(prefix + entry.path)


class ListTree(msgspec.Struct, frozen=True, tag=True):
    """Lists one page of a tree."""

    start: TreePosition
    recursive: bool
    limit: int
    only: PathFilter | None = None

    def perform(self, objects: "ObjectReader") -> Tree:
        tree, size = self.start.tree, 0
        entries: list[TreeEntry] = []
        accepts = self.only.predicate() if self.only else None
        for indexes, entry in self._walk(objects):
            if accepts and not accepts(entry):
                continue
            if len(entries) == self.limit or size > PAGE_BYTES:
                return Tree(tree, entries, TreePosition(tree, indexes))
            entries.append(_sized(objects, entry))
            size += len(entry.path)
        return Tree(tree, entries, None)

    def _walk(self, objects: "ObjectReader") -> Iterator[tuple[tuple[int, ...], TreeEntry]]:
        """A folder comes before what is in it. There is no recursion, since trees can nest deeply."""
        resume = list(self.start.indexes if self.recursive else self.start.indexes[:1])

        def level(oid: bytes) -> Iterator[tuple[int, TreeEntry]]:
            return islice(
                enumerate(parsing.entries_of(oid, objects.read(oid))), resume.pop(0) if resume else 0, None
            )

        stack: list[tuple[tuple[int, ...], bytes, Iterator[tuple[int, TreeEntry]]]]
        stack = [((), b"", level(self.start.tree))]
        while stack:
            above, folder, rest = stack[-1]
            if (item := next(rest, None)) is None:
                stack.pop()
                resume.clear()
                continue
            indexes, entry = (*above, item[0]), replace(item[1], path=folder + item[1].path)
            if not resume:
                yield indexes, entry
            if self.recursive and entry.mode == "folder":
                stack.append((indexes, entry.path + b"/", level(entry.oid)))
            else:
                resume.clear()


class Archived(msgspec.Struct, frozen=True):
    """What git reads to archive a path."""

    entries: list[TreeEntry]
    """Those at the path. A faulty tree can have several."""
    attributes: list[TreeEntry]
    """Each .gitattributes that bears on them."""
    substitutes: bool
    """Whether one of those that are stored may set `export-subst`."""


class SurveyArchive(msgspec.Struct, frozen=True, tag=True):
    """Reads each tree above or below a path once, however often it occurs."""

    tree: bytes
    path: bytes

    def perform(self, objects: "ObjectReader") -> Archived:
        entries = [] if self.path else [TreeEntry(b"", "folder", self.tree)]
        attributes: dict[bytes, TreeEntry] = {}
        seen = {(self.tree, self.path + b"/" if self.path else b"")}
        waiting = list(seen)
        while waiting:
            tree, rest = waiting.pop()
            for entry in parsing.entries_of(tree, objects.read(tree)):
                name = entry.path + b"/"
                if name.endswith(b".gitattributes/") and entry.mode not in NO_BLOB:
                    attributes[entry.oid] = entry
                if rest and name.startswith(rest):
                    entries.append(_sized(objects, entry))
                is_entered = entry.mode == "folder" and (name.startswith(rest) or rest.startswith(name))
                if is_entered and (below := (entry.oid, rest[len(name) :])) not in seen:
                    seen.add(below)
                    waiting.append(below)
        files = [_sized(objects, each) for each in attributes.values()]
        stored = ((each.oid, each.size) for each in files if each.size is not None)
        substitutes = any(size > PAGE_BYTES or b"export-subst" in objects.read(oid) for oid, size in stored)
        return Archived(entries, files, substitutes)


Task = (
    Find
    | FindFiles
    | FindCommits
    | ReadCommits
    | FindLastCommits
    | ReadTimes
    | ReadSignature
    | ReadTag
    | CountLines
    | ListTree
    | SurveyArchive
)


class WorkerRequest(msgspec.Struct, frozen=True):
    view: bytes
    task: Task


class WorkerResponse(msgspec.Struct, frozen=True):
    fault: Literal["absent", "unreadable", "memory"] | None
    payload: msgspec.Raw = msgspec.field(name="answer")
    """For an object that is absent, its id."""


def is_absent(entry: TreeEntry) -> bool:
    """Whether a task found it in a tree, but did not find its blob."""
    return entry.size is None and entry.mode not in NO_BLOB


def _bounded(signed: Signed | None) -> Signed | None:
    """The node refuses more than a page. It has no limit on its memory, so it gets only enough to tell."""
    return signed and Signed(signed.signature[: PAGE_BYTES + 1], signed.text[: PAGE_BYTES + 1])


def _size_of(commit: Commit) -> int:
    return len(commit.message) + len(commit.oid) * len(commit.parents)


def _folded(text: bytes) -> bytes:
    return text.decode(errors="surrogateescape").casefold().encode(errors="surrogateescape")


def _kind_of(objects: "ObjectReader", oid: bytes) -> str:
    if (header := objects.header(oid)) is None:
        raise Absent(oid)
    return header.kind


def _sized(objects: "ObjectReader", entry: TreeEntry) -> TreeEntry:
    header = None if entry.mode in NO_BLOB else objects.header(entry.oid)
    return replace(entry, size=header.size) if header else entry
