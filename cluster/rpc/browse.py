"""The calls by which a router reads a repository's contents from any replica. Object ids are in hex."""

from typing import Literal

import msgspec

from millpond.cluster.rpc.calls import Call, Stream
from millpond.cluster.rpc.messages import GitRequest, Message
from millpond.cluster.state import records

Mode = Literal["file", "executable", "symlink", "submodule", "folder"]
Status = Literal["added", "deleted", "modified", "renamed", "type-changed"]
ArchiveFormat = Literal["tar.gz", "zip"]


class BrowseRequest(Message, frozen=True):
    route: GitRequest


class ListRefsRequest(BrowseRequest, frozen=True):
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


class FindCommitRequest(BrowseRequest, frozen=True):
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


class ListCommitsRequest(BrowseRequest, frozen=True):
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


class TreeEntry(Message, frozen=True):
    path: bytes
    mode: Mode
    oid: bytes
    size: int | None = None
    """Set only for a blob that is stored."""


class TreePosition(Message, frozen=True):
    """A place in a tree's listing: the indexes of the enclosing folders, and then that of the entry."""

    tree: bytes
    indexes: tuple[int, ...] = ()


class ListTreeRequest(BrowseRequest, frozen=True):
    revision: bytes
    path: bytes
    recursive: bool
    limit: int
    start: TreePosition | None


class Tree(Message, frozen=True):
    oid: bytes
    entries: list[TreeEntry]
    """Their paths are relative to this tree."""
    next: TreePosition | None


class FindPathRequest(BrowseRequest, frozen=True):
    revision: bytes
    path: bytes


class File(Message, frozen=True):
    oid: bytes
    size: int
    content: bytes | None
    """None if the file is large, and has to be streamed."""
    is_symlink: bool = False
    is_lfs: bool = False
    """The other fields are those of the LFS object that the file points to."""


class ReadBlobRequest(BrowseRequest, frozen=True):
    oid: bytes
    span: tuple[int, int] | None = None
    """The start and the end of the bytes to send, which the blob must have. The response then has a
    Content-Length. A node that does not know this field sends the whole blob, without one."""


class ReadLfsObjectRequest(BrowseRequest, frozen=True):
    """For all of its bytes. The last of them are sent only if they match its id."""

    object: records.File


class Archivable(Message, frozen=True):
    """What a router needs to know before it asks for an archive."""

    commit: bytes
    source: bytes
    """The commit, or its tree if git could not make an archive with the commit's date."""
    refs: bytes = msgspec.field(name="tags")
    """Changes with the refs that `export-subst` can write into the files, and with the .mailmap of HEAD."""


class ArchiveRequest(BrowseRequest, frozen=True):
    source: bytes
    path: bytes
    prefix: bytes
    format: ArchiveFormat


class CompareRequest(BrowseRequest, frozen=True):
    base: bytes | None
    head: bytes
    head_route: GitRequest | None
    path: bytes
    is_direct: bool
    wants_patch: bool


class Change(Message, frozen=True):
    status: Status
    old: TreeEntry | None
    new: TreeEntry | None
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


REFS = Call("/v1/browse/refs", ListRefsRequest, Refs)
COMMIT = Call("/v1/browse/commit", FindCommitRequest, Commit)
HISTORY = Call("/v1/browse/history", ListCommitsRequest, History)
TREE = Call("/v1/browse/tree", ListTreeRequest, Tree)
FILE = Call("/v1/browse/file", FindPathRequest, File)
ARCHIVABLE = Call("/v1/browse/archivable", FindPathRequest, Archivable)
COMPARE = Call("/v1/browse/compare", CompareRequest, Comparison)
BLOB = Stream("/v1/browse/blob", ReadBlobRequest)
ARCHIVE = Stream("/v1/browse/archive", ArchiveRequest)

# These have paths of their own, since an older node would ignore a field, and send the pointers.
LFS_FILE = Call("/v1/browse/lfs-file", FindPathRequest, File)
LFS_ARCHIVABLE = Call("/v1/browse/lfs-archivable", FindPathRequest, Archivable)
LFS_OBJECT = Stream("/v1/browse/lfs-object", ReadLfsObjectRequest)
LFS_ARCHIVE = Stream("/v1/browse/lfs-archive", ArchiveRequest)

STREAMS = frozenset({BLOB.path, ARCHIVE.path, LFS_OBJECT.path, LFS_ARCHIVE.path})
