"""The JSON bodies of reads of a repository's contents. The router and the Python client both use them.

A field `x_base64` is null unless the stored bytes differ from `x` in UTF-8.
"""

from datetime import datetime
from typing import Annotated, Generic

from msgspec import Meta

from millpond.cluster.api.models import Request, Response, T
from millpond.cluster.rpc.browse import Kind, Mode, Status

MAX_BATCH = 1000
DEFAULT_MAX_SIZE = 256 * 1024


class Person(Response, frozen=True):
    name: str
    name_base64: bytes | None
    email: str
    email_base64: bytes | None
    date: datetime | None
    """Null if the commit has no date that can be parsed."""


class Commit(Response, frozen=True):
    id: str
    tree: str
    parents: list[str]
    author: Person
    committer: Person
    message: str
    message_base64: bytes | None
    encoding: str | None
    """The encoding that the commit states, if any. The message and the names are decoded by it."""
    truncated: bool


class Ref(Response, frozen=True):
    name: str
    name_base64: bytes | None
    id: str
    peeled: str | None
    """What an annotated tag leads to."""
    commit: Commit | None = None
    """With `commit=true`, the commit that it leads to, if any."""


class Signature(Response, frozen=True):
    """Nothing has verified it."""

    signature: str
    signature_base64: bytes | None
    signed_text: str
    signed_text_base64: bytes | None


class CommitSignature(Response, frozen=True):
    commit: str
    signature: Signature | None
    """Null if the commit is not signed."""


class Tag(Response, frozen=True):
    id: str
    name: str
    """The name in the tag object, which a ref need not have."""
    name_base64: bytes | None
    target: str
    target_type: Kind
    tagger: Person | None
    message: str
    """Without the signature."""
    message_base64: bytes | None
    truncated: bool
    signature: Signature | None


class TreeEntry(Response, frozen=True):
    path: str
    """From the root of the revision."""
    path_base64: bytes | None
    mode: Mode
    id: str
    size: int | None
    """Null for a folder, a submodule, and a file that a partial repository has not loaded."""
    last_commit: Commit | None = None
    """With `last_commit=true`, the commit that last changed it."""


class Tree(Response, frozen=True):
    id: str
    items: list[TreeEntry]
    next: str | None


class FileVersion(Response, frozen=True):
    path: str
    path_base64: bytes | None
    mode: Mode
    id: str


class ChangedFile(Response, frozen=True):
    status: Status
    old: FileVersion | None
    new: FileVersion | None
    binary: bool | None
    additions: int | None
    deletions: int | None


class Comparison(Response, frozen=True):
    base: str | None
    head: str
    merge_base: str | None
    ahead: int
    """How many commits only the head has."""
    behind: int
    files: list[ChangedFile]
    files_truncated: bool
    patch: str | None
    patch_base64: bytes | None
    patch_truncated: bool


class BlameRun(Response, frozen=True):
    """Consecutive lines that one commit last changed."""

    commit: str
    line: int
    """The first of them, counted from 1."""
    lines: int
    original_path: str
    """The file's path in that commit."""
    original_path_base64: bytes | None
    original_line: int


class SearchMatch(Response, frozen=True):
    path: str
    path_base64: bytes | None
    line: int
    text: str
    """The line, without its line feed."""
    text_base64: bytes | None
    truncated: bool


class ReadCommits(Request, frozen=True):
    revisions: Annotated[list[str], Meta(max_length=MAX_BATCH)] | None = None
    revisions_base64: Annotated[list[bytes], Meta(max_length=MAX_BATCH)] | None = None


class FileAtRevision(Request, frozen=True):
    revision: str = "HEAD"
    revision_base64: bytes | None = None
    path: str = ""
    """It is left out if the revision is a blob's id."""
    path_base64: bytes | None = None


class ReadFiles(Request, frozen=True):
    files: Annotated[list[FileAtRevision], Meta(max_length=MAX_BATCH)]
    max_size: Annotated[int, Meta(ge=0, le=1024 * 1024)] = DEFAULT_MAX_SIZE
    """A file with more bytes comes without its content."""


class FileContent(Response, frozen=True):
    path: str
    path_base64: bytes | None
    mode: Mode
    id: str
    size: int
    content: str | None
    """Null if it is larger than `max_size`."""
    content_base64: bytes | None


class Batch(Response, Generic[T], frozen=True):
    items: list[T | None]
    """In the order of the request, with null for what the repository does not have."""
    truncated: bool
    """The response is full, and has items only for the start of the request. Ask again for the rest."""
