"""The calls by which a router reads a repository's contents from any replica. Object ids are in hex."""

from typing import Literal

from millpond.cluster.rpc.messages import GitRequest, Message
from millpond.cluster.rpc.routes import Call, Stream

Mode = Literal["file", "executable", "symlink", "submodule", "folder"]
Status = Literal["added", "deleted", "modified", "renamed", "type-changed"]
ArchiveFormat = Literal["tar.gz", "zip"]


class Question(Message, frozen=True):
    route: GitRequest


class RefsQuestion(Question, frozen=True):
    prefix: bytes
    after: bytes
    limit: int


class Ref(Message, frozen=True):
    name: bytes
    oid: bytes
    peeled: bytes | None


class Refs(Message, frozen=True):
    refs: list[Ref]
    has_more: bool


class CommitQuestion(Question, frozen=True):
    revision: bytes


class Person(Message, frozen=True):
    name: bytes
    email: bytes
    time: int | None
    """Seconds since 1970."""
    offset: int
    """Minutes east of UTC."""


class Commit(Message, frozen=True):
    oid: bytes
    tree: bytes
    parents: list[bytes]
    author: Person
    committer: Person
    encoding: bytes | None
    message: bytes
    truncated: bool


class HistoryQuestion(Question, frozen=True):
    revision: bytes
    exclude: bytes | None
    path: bytes
    first_parent: bool
    skip: int
    limit: int


class History(Message, frozen=True):
    tip: bytes
    excluded: bytes | None
    commits: list[Commit]
    has_more: bool


class Entry(Message, frozen=True):
    path: bytes
    mode: Mode
    oid: bytes
    size: int | None = None
    """Of a blob that is stored."""


class Place(Message, frozen=True):
    """In the listing of a tree: an entry's index, after those of the folders that it is in."""

    tree: bytes
    indexes: tuple[int, ...] = ()


class TreeQuestion(Question, frozen=True):
    revision: bytes
    path: bytes
    recursive: bool
    limit: int
    start: Place | None


class Tree(Message, frozen=True):
    oid: bytes
    entries: list[Entry]
    """Their paths start at this tree."""
    next: Place | None


class PathQuestion(Question, frozen=True):
    revision: bytes
    path: bytes


class File(Message, frozen=True):
    oid: bytes
    size: int
    content: bytes | None
    """None if it is large, and has to be streamed."""


class BlobQuestion(Question, frozen=True):
    oid: bytes


class Archivable(Message, frozen=True):
    commit: bytes
    source: bytes
    """The commit, or its tree if git could not make an archive with the commit's date."""
    tags: bytes
    """Changes when a tag does, since `export-subst` can write their names into files."""


class ArchiveQuestion(Question, frozen=True):
    source: bytes
    path: bytes
    prefix: bytes
    format: ArchiveFormat


class CompareQuestion(Question, frozen=True):
    base: bytes | None
    head: bytes
    head_route: GitRequest | None
    path: bytes
    is_direct: bool
    wants_patch: bool


class Change(Message, frozen=True):
    status: Status
    old: Entry | None
    new: Entry | None
    is_binary: bool | None = None
    additions: int | None = None
    deletions: int | None = None


class Diff(Message, frozen=True):
    changes: list[Change]
    are_changes_cut: bool
    patch: bytes
    is_patch_cut: bool


class Comparison(Message, frozen=True):
    base: bytes | None
    head: bytes
    merge_base: bytes | None
    ahead: int
    behind: int
    diff: Diff


REFS = Call("/v1/browse/refs", RefsQuestion, Refs)
COMMIT = Call("/v1/browse/commit", CommitQuestion, Commit)
HISTORY = Call("/v1/browse/history", HistoryQuestion, History)
TREE = Call("/v1/browse/tree", TreeQuestion, Tree)
FILE = Call("/v1/browse/file", PathQuestion, File)
ARCHIVABLE = Call("/v1/browse/archivable", PathQuestion, Archivable)
COMPARE = Call("/v1/browse/compare", CompareQuestion, Comparison)
BLOB = Stream("/v1/browse/blob", BlobQuestion)
ARCHIVE = Stream("/v1/browse/archive", ArchiveQuestion)
STREAMS = frozenset({BLOB.path, ARCHIVE.path})
