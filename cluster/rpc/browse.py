"""The calls by which a router reads a repository's contents from any replica. Object ids are in hex."""

from typing import Literal

import msgspec

from millpond.cluster.rpc.calls import Call, Stream
from millpond.cluster.rpc.messages import GitRequest, Message
from millpond.cluster.state import records

Mode = Literal["file", "executable", "symlink", "submodule", "folder"]
Status = Literal["added", "deleted", "modified", "renamed", "type-changed"]
ArchiveFormat = Literal["tar.gz", "zip"]
Kind = Literal["commit", "tree", "blob", "tag"]
RefOrder = Literal["name", "newest", "oldest"]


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


class FindCommitsRequest(BrowseRequest, frozen=True):
    revisions: list[bytes]


class Commits(Message, frozen=True):
    commits: list[Commit | None]
    """For the first of the revisions, or for all. None is for one that leads to no commit."""


class SelectRefsRequest(ListRefsRequest, frozen=True):
    contains: bytes | None
    order: RefOrder
    after_time: int
    """That of the ref that `after` names."""
    with_commits: bool


class SelectedRef(Message, frozen=True):
    ref: Ref
    time: int
    """0 in the order of names."""
    commit: Commit | None


class SelectedRefs(Message, frozen=True):
    refs: list[SelectedRef]
    has_more: bool
    contained: bytes | None


class Signed(Message, frozen=True):
    signature: bytes
    text: bytes


class CommitSignature(Message, frozen=True):
    commit: bytes
    signed: Signed | None


class Tag(Message, frozen=True):
    oid: bytes
    name: bytes
    target: bytes
    target_kind: Kind
    tagger: Person | None
    message: bytes
    truncated: bool
    signed: Signed | None


class Matching(Message, frozen=True):
    """How a text to look for is read. By default it is literal, and its case counts."""

    is_regex: bool = False
    ignores_case: bool = False


class ListCommitsRequest(BrowseRequest, frozen=True):
    revision: bytes
    exclude: bytes | None
    path: bytes
    first_parent: bool
    skip: int
    limit: int


class CommitFilter(Message, frozen=True):
    author: bytes | None = None
    committer: bytes | None = None
    message: bytes | None = None
    matching: Matching = Matching()
    since: int | None = None
    until: int | None = None
    follows_renames: bool = False


class FilterCommitsRequest(ListCommitsRequest, frozen=True):
    filter: CommitFilter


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


class TreeWithCommits(Message, frozen=True):
    """In its `next`, and in the request's `start`, the tree is given as the commit that has it."""

    tree: Tree
    commits: list[Commit]
    """The last commit of each entry."""


class SearchPathsRequest(ListTreeRequest, frozen=True):
    query: bytes
    ignores_case: bool


class SearchRequest(BrowseRequest, frozen=True):
    revision: bytes
    path: bytes
    query: bytes
    matching: Matching
    skip: int
    limit: int


class Match(Message, frozen=True, array_like=True):
    path: bytes
    line: int
    text: bytes
    truncated: bool


class Matches(Message, frozen=True):
    root: bytes
    """The revision's tree."""
    matches: list[Match]
    has_more: bool


class BlameRequest(BrowseRequest, frozen=True):
    revision: bytes
    path: bytes
    first_line: int
    last_line: int | None
    skip: int
    limit: int


class Run(Message, frozen=True, array_like=True):
    commit: bytes
    line: int
    lines: int
    original_path: bytes
    original_line: int


class Blame(Message, frozen=True):
    tip: bytes
    runs: list[Run]
    has_more: bool


class FindFilesRequest(BrowseRequest, frozen=True):
    files: list[tuple[bytes, bytes]]
    """Each is a revision and a path."""
    max_size: int


class SmallFile(Message, frozen=True):
    entry: TreeEntry
    content: bytes | None


class Files(Message, frozen=True):
    files: list[SmallFile | None]
    """For the first of those that were asked for, or for all. None is for one that is no file."""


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

COMMITS = Call("/v1/browse/commits", FindCommitsRequest, Commits)
FILES = Call("/v1/browse/files", FindFilesRequest, Files)
BLAME = Call("/v1/browse/blame", BlameRequest, Blame)
SEARCH = Call("/v1/browse/search", SearchRequest, Matches)
SEARCH_PATHS = Call("/v1/browse/search-paths", SearchPathsRequest, Tree)
TAG = Call("/v1/browse/tag", FindCommitRequest, Tag)
SIGNATURE = Call("/v1/browse/signature", FindCommitRequest, CommitSignature)
# As options of REFS, HISTORY and TREE, an older node would ignore these.
SELECTED_REFS = Call("/v1/browse/selected-refs", SelectRefsRequest, SelectedRefs)
FILTERED_HISTORY = Call("/v1/browse/filtered-history", FilterCommitsRequest, History)
TREE_WITH_COMMITS = Call("/v1/browse/tree-with-commits", ListTreeRequest, TreeWithCommits)

STREAMS = frozenset({BLOB.path, ARCHIVE.path, LFS_OBJECT.path, LFS_ARCHIVE.path})
