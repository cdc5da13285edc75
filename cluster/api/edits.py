"""The JSON bodies of ref transactions, commits, merges and tags. The router and the Python client use them.

A field `x_base64` stands in for `x` where the bytes are not UTF-8.
"""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType, field

from millpond.cluster.api.models import Request, Response
from millpond.cluster.errors import ErrorDetail
from millpond.cluster.rpc.edits import BlobPlace, MergeResult, Mode, Strategy

MAX_ITEMS = 10_000


class RefExpectation(Request, frozen=True, kw_only=True):
    ref: str | None = None
    """Its full name."""
    ref_base64: bytes | None = None
    old: str | None
    """Null if it must not exist."""
    new: str | None
    """Null deletes it. The same as `old` only verifies it."""


class UpdateRefs(Request, frozen=True):
    updates: Annotated[list[RefExpectation], Meta(min_length=1, max_length=MAX_ITEMS)]
    push_options: tuple[str, ...] = ()


class RefsUpdated(Response, frozen=True):
    changed: int
    """How many refs were made, moved or deleted."""


class Rewind(Request, frozen=True, kw_only=True):
    """It has exactly one of `at`, `cursor` and `before`."""

    at: Annotated[datetime, Meta(tz=True)] | None = None
    """Events have whole seconds, so the changes within this second stay."""
    cursor: str | None = None
    """An event's id, or a page's cursor. That event's push stays, and all later ones are undone."""
    before: str | None = None
    """An event's id. That event's push is undone too."""
    refs: Annotated[list[str], Meta(min_length=1, max_length=100)] | None = None
    """Patterns, as for `protected_refs`. By default every ref."""
    dry_run: bool = False
    override_protection: bool = False
    """Move or delete protected refs too."""
    expected_cursor: str | None = None
    """A dry run's `cursor`. The rewind is refused if one of `refs` has changed since."""


class RewoundRef(Response, frozen=True):
    ref: str
    ref_base64: bytes | None
    old: str | None
    """Null if the rewind creates it."""
    new: str | None
    """Null if the rewind deletes it."""
    protected: bool


class Rewound(Response, frozen=True):
    changes: list[RewoundRef]
    cursor: str
    """The end of the feed before this rewind. A rewind to it undoes this one."""
    dry_run: bool


class Contributor(Request, frozen=True):
    name: str | None = None
    email: str | None = None
    date: Annotated[datetime, Meta(tz=True)] | None = None
    """By default now, in UTC."""
    name_base64: bytes | None = None
    email_base64: bytes | None = None


class PathChange(Request, frozen=True, tag_field="action"):
    path: str | None = None
    path_base64: bytes | None = None


class WriteFile(PathChange, frozen=True, tag="write"):
    content: str | None = None
    content_base64: bytes | None = None
    mode: Mode | None = None
    """By default the mode that it has, or `file`."""
    commit: str | None = None
    """In place of content, for a submodule."""


class DeletePath(PathChange, frozen=True, tag="delete"):
    """A file, or a folder with all that is in it."""


class MovePath(PathChange, frozen=True, tag="move"):
    from_path: str | None = None
    from_path_base64: bytes | None = None


class ChangeMode(PathChange, frozen=True, kw_only=True, tag="chmod"):
    mode: Literal["file", "executable", "symlink"]


Change = WriteFile | DeletePath | MovePath | ChangeMode


class CreateCommit(Request, frozen=True, kw_only=True):
    branch: str | None = None
    branch_base64: bytes | None = None
    parent: str | None
    """Where the branch must be. Null for a first commit, whose branch must not exist."""
    new_branch: bool = False
    """The branch must not exist, and starts from `parent`."""
    message: str | None = None
    message_base64: bytes | None = None
    author: Contributor
    committer: Contributor | None = None
    changes: Annotated[list[Change], Meta(max_length=MAX_ITEMS)] = field(default_factory=list)
    """At least one, unless `allow_empty` is set."""
    push_options: tuple[str, ...] = ()
    allow_empty: bool = False
    """Make the commit even if it changes no file."""


class CommitCreated(Response, frozen=True):
    commit: str
    tree: str


class CreateMerge(Request, frozen=True, kw_only=True):
    branch: str | None = None
    branch_base64: bytes | None = None
    revision: str | None = None
    revision_base64: bytes | None = None
    source_repository: int | str | None = None
    """The one in its network or family that has `revision`, by id or path. By default this one."""
    expected_tip: str | None = None
    strategy: Strategy = "fast-forward"
    message: str | None = None
    message_base64: bytes | None = None
    author: Contributor | None = None
    """Required unless the strategy is `fast-forward-only`. A rebase keeps each commit's own author."""
    committer: Contributor | None = None
    """By default `author`."""
    push_options: tuple[str, ...] = ()


class CreateTrialMerge(CreateMerge, frozen=True, kw_only=True):
    """A merge's fields. `author` is required only with `keep_ref`."""

    keep_ref: str | None = None
    """The full name of a ref to point at the result. This needs write access."""
    keep_ref_base64: bytes | None = None


class CreateRevert(Request, frozen=True, kw_only=True):
    branch: str | None = None
    branch_base64: bytes | None = None
    revision: str | None = None
    revision_base64: bytes | None = None
    expected_tip: str | None = None
    mainline: Annotated[int, Meta(ge=1, le=MAX_ITEMS)] | None = None
    """For a merge commit: the parent, from 1, against which its changes are taken."""
    message: str | None = None
    """By default the one that git writes."""
    message_base64: bytes | None = None
    author: Contributor
    committer: Contributor | None = None
    """By default `author`."""
    push_options: tuple[str, ...] = ()


class CreateCherryPick(CreateRevert, frozen=True, kw_only=True):
    """The commit keeps its own author, so `author` is only the default for `committer`."""

    source_repository: int | str | None = None
    """The one in its network or family that has `revision`, by id or path. By default this one."""


class MergeMade(Response, frozen=True):
    result: MergeResult
    old: str
    new: str
    """The branch's tip afterwards."""
    merged: str
    """The commit that the revision named."""


class ConflictSide(Response, frozen=True):
    path: str
    """Where this side has the file. It differs from the conflict's path after a rename."""
    path_base64: bytes | None
    mode: Mode
    id: str
    found_in: BlobPlace | None
    """Where `raw` can read the id. Null for a submodule, and for a blob that the merge itself made."""


class ConflictingPath(Response, frozen=True):
    """A side is null if it has no such file."""

    path: str
    path_base64: bytes | None = None
    base: ConflictSide | None = None
    ours: ConflictSide | None = None
    theirs: ConflictSide | None = None


class MergeRefused(Response, frozen=True):
    """The body of the error `merge_conflict`."""

    error: ErrorDetail
    conflicts: list[ConflictingPath]
    truncated: bool
    commit: str | None = None
    """The commit at which a rebase stopped."""


class TrialMerge(Response, frozen=True, kw_only=True):
    mergeable: bool
    old: str
    """The branch's tip."""
    merged: str
    """The commit that the revision named."""
    result: MergeResult | None = None
    tree: str | None = None
    """The tree that the branch would have."""
    kept: str | None = None
    """The commit that `keep_ref` now points at."""
    reason: str | None = None
    """Why it is not mergeable."""
    conflicts: list[ConflictingPath] = field(default_factory=list)
    truncated: bool = False
    commit: str | None = None
    """The commit at which a rebase stopped."""


class CreateFetch(Request, frozen=True, kw_only=True):
    ref: str | None = None
    """The full name of the ref to set."""
    ref_base64: bytes | None = None
    revision: str | None = None
    revision_base64: bytes | None = None
    source_repository: int | str | None = None
    """The one in its network or family that has `revision`, by id or path. By default this one."""
    old: str | UnsetType | None = UNSET
    """Where the ref must be, or null if it must not exist. If this is left out, it may be anywhere."""
    force: bool = True
    """With false, the ref moves only by a fast-forward."""
    push_options: tuple[str, ...] = ()


class FetchMade(Response, frozen=True):
    old: str | None
    """Null if the ref was created."""
    new: str


class CreateTag(Request, frozen=True, kw_only=True):
    name: str | None = None
    """`v1`, or `refs/tags/v1`."""
    name_base64: bytes | None = None
    revision: str | None = None
    revision_base64: bytes | None = None
    message: str | None = None
    message_base64: bytes | None = None
    tagger: Contributor
    push_options: tuple[str, ...] = ()


class TagCreated(Response, frozen=True):
    tag: str
    """The id of the tag object."""
    target: str
    """The id of the object that it names."""
