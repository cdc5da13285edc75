"""The calls by which a router has a leader write to a repository without a push."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec

from millpond.cluster.errors import Conflict
from millpond.cluster.git.push import RefCommand
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import GitRequest, Message

Mode = Literal["file", "executable", "symlink", "submodule"]
Strategy = Literal["fast-forward", "fast-forward-only", "merge-commit", "squash", "rebase"]
PickAction = Literal["cherry-pick", "revert"]
MergeResult = Literal[
    "already-merged", "fast-forward", "merge-commit", "squash", "rebase", "cherry-pick", "revert"
]
BlobPlace = Literal["repository", "source"]

NOTHING_TO_COMMIT = "these changes leave every file as it is, so no commit was made"


class MergeConflict(Conflict):
    """`paths` are those in conflict, or only the first of them if it is `truncated`.

    `conflicts` has a `ConflictingPath` for each, with its three sides. `commit` is where a rebase stopped.
    """

    code = "merge_conflict"

    def __init__(
        self,
        message: str,
        paths: Sequence[bytes] = (),
        truncated: bool = False,
        conflicts: Sequence[Any] = (),
        commit: str | None = None,
    ) -> None:
        super().__init__(message)
        self.paths, self.truncated = list(paths), truncated
        self.conflicts, self.commit = list(conflicts), commit


class Write(Message, frozen=True, tag=True):
    path: bytes
    content: bytes
    """For a submodule, its commit's id in hex."""
    mode: Mode | None


class Delete(Message, frozen=True, tag=True):
    path: bytes


class Move(Message, frozen=True, tag=True):
    path: bytes
    source: bytes


class SetMode(Message, frozen=True, tag=True):
    path: bytes
    mode: Mode


Change = Write | Delete | Move | SetMode


class CommitHeader(Message, frozen=True):
    """All of a commit but its tree and parents, as it is stored."""

    author: bytes
    committer: bytes
    message: bytes
    """In a request for a squash, a cherry-pick or a revert, empty stands for git's default."""


class EditRequest(Message, frozen=True):
    """The router has checked all that can be checked without the repository."""

    route: GitRequest
    options: tuple[bytes, ...]


class RefsRequest(EditRequest, frozen=True):
    commands: tuple[RefCommand, ...]


class CommitRequest(EditRequest, frozen=True):
    ref: bytes
    parent: bytes | None
    is_new_branch: bool
    header: CommitHeader = msgspec.field(name="caption")
    changes: tuple[Change, ...]
    allow_empty: bool = False
    """A node that does not know this field refuses an empty commit with NOTHING_TO_COMMIT."""


class MergeRequest(EditRequest, frozen=True):
    ref: bytes
    expected_tip: bytes | None
    source: GitRequest | None
    revision: bytes
    strategy: Strategy
    header: CommitHeader | None = msgspec.field(name="caption")
    """None only if the strategy makes no commit."""


class TrialRequest(MergeRequest, frozen=True):
    keep_ref: bytes | None


class PickRequest(EditRequest, frozen=True):
    ref: bytes
    expected_tip: bytes | None
    source: GitRequest | None
    revision: bytes
    action: PickAction
    mainline: int | None
    header: CommitHeader


class FetchRequest(EditRequest, frozen=True):
    ref: bytes
    checks_old: bool
    old: bytes | None
    source: GitRequest | None
    revision: bytes
    force: bool


class TagRequest(EditRequest, frozen=True):
    ref: bytes
    revision: bytes
    tagger: bytes
    message: bytes


class Committed(Message, frozen=True):
    commit: bytes
    tree: bytes


class Merged(Message, frozen=True, tag=True):
    result: MergeResult
    old: bytes
    new: bytes
    merged: bytes


class ConflictSide(Message, frozen=True):
    path: bytes
    mode: Mode
    oid: bytes
    found_in: BlobPlace | None


Sides = tuple[ConflictSide | None, ConflictSide | None, ConflictSide | None]
"""The base, ours and theirs."""


class Conflicted(Message, frozen=True, tag=True):
    message: str
    paths: tuple[bytes, ...]
    truncated: bool
    sides: tuple[Sides, ...] = ()
    """For each of the paths. An older node sends none."""
    commit: bytes | None = None
    """The commit at which a rebase stopped."""


class MergeResponse(Message, frozen=True):
    """An error between daemons has only a code and a text, so conflicts travel in a successful response."""

    outcome: Merged | Conflicted


class Mergeable(Message, frozen=True, tag=True):
    result: MergeResult
    tree: bytes
    kept: bytes | None


class Unmergeable(Message, frozen=True, tag=True):
    """For another reason than conflicts."""

    message: str


class Trial(Message, frozen=True):
    ours: bytes
    theirs: bytes
    outcome: Mergeable | Conflicted | Unmergeable


class Fetched(Message, frozen=True):
    old: bytes | None
    new: bytes


class Tagged(Message, frozen=True):
    tag: bytes
    target: bytes


class RefsChanged(Message, frozen=True):
    count: int


UPDATE_REFS = Call("/v1/edits/refs", RefsRequest, RefsChanged)
COMMIT = Call("/v1/edits/commit", CommitRequest, Committed)
MERGE = Call("/v1/edits/merge", MergeRequest, MergeResponse)
# The first release has none of these. Its MERGE would call a squash or a rebase malformed.
SQUASH_OR_REBASE = Call("/v1/edits/squash-or-rebase", MergeRequest, MergeResponse)
TRIAL_MERGE = Call("/v1/edits/trial-merge", TrialRequest, Trial)
CHERRY_PICK = Call("/v1/edits/cherry-pick", PickRequest, MergeResponse)
REVERT = Call("/v1/edits/revert", PickRequest, MergeResponse)
FETCH = Call("/v1/edits/fetch", FetchRequest, Fetched)
TAG = Call("/v1/edits/tag", TagRequest, Tagged)
PATHS = frozenset(
    {UPDATE_REFS.path, COMMIT.path, MERGE.path, SQUASH_OR_REBASE.path, TRIAL_MERGE.path}
    | {CHERRY_PICK.path, REVERT.path, FETCH.path, TAG.path}
)
