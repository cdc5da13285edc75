"""The messages about imports and partial repositories."""

import msgspec

from millpond.cluster.rpc.messages import GitLimits, LeaseRequest, Message, SetMessage, Storage
from millpond.cluster.state.records import File, ObjectFormat, Origin, Visibility

MAX_LEFT_OUT = 1000
MAX_FAULTS = 10_000
_DEFAULT_MAX_PUSH_SIZE = 32 * 1024**3


class LongOperation(SetMessage, frozen=True, kw_only=True):
    """The first request with an id begins the operation, and each request returns its progress."""

    operation_id: str = msgspec.field(name="chore")
    stop: bool = False
    max_lfs_size: int = _DEFAULT_MAX_PUSH_SIZE
    """The router's `max_push_size`, which limits each LFS object from an origin."""


class Download(LongOperation, frozen=True):
    """Fills an intake from an origin."""

    lease: str = msgspec.field(name="hold")
    origin: Origin
    limits: GitLimits
    default_branch: str | None = None
    accept_faults: bool = False
    blocked: tuple[str, ...] = ()
    """The purged ids that the new repository will block."""
    path: str = "REPO"
    """For the notes, like `is_mirror`."""
    is_mirror: bool = False


class Sync(LongOperation, frozen=True):
    repository_id: int
    actor: str
    limits: GitLimits
    origin: Origin | None = None
    """To use in place of the repository's own origin. It has no filter."""
    seeks_all_lfs: bool = False
    """To ask for the absent LFS objects of all the origin's pointers, and not only of the new ones."""


class Hydrate(LongOperation, frozen=True):
    repository_id: int


class CatchUp(LongOperation, frozen=True):
    """Like a sync, from the files of an intake."""

    repository_id: int
    actor: str
    holder: Storage
    intake: LeaseRequest
    export: File = msgspec.field(name="consignment")
    visibility: Visibility
    """The visibility that the intake's packs were made for."""
    pool_visibility: Visibility


class LeftOut(Message, frozen=True):
    """A ref that was not set to the source's value, and why."""

    ref: str
    reason: str


class Fault(Message, frozen=True):
    """What fsck finds in an object that was accepted."""

    object: str
    fault: str
    detail: str


class Outcome(Message, frozen=True):
    created: int = 0
    updated: int = 0
    deleted: int = 0
    left_out: tuple[LeftOut, ...] = ()
    export: File | None = msgspec.field(default=None, name="consignment")
    object_format: ObjectFormat = "sha1"
    faults: tuple[Fault, ...] = ()
    notes: tuple[str, ...] = ()
    knows_lfs: bool = False
    """Set by a download, a sync and a hydration, unless the node is of a release that ignores LFS."""


class OperationProgress(Message, frozen=True):
    step: str
    bytes_done: int
    items_done: int
    items_total: int
    outcome: Outcome | None
    """Set once the operation is done."""


class LoadRequest(SetMessage, frozen=True):
    """For the leader: load those of these blobs that are promised, and respond when they are stored."""

    repository_id: int
    oids: tuple[bytes, ...]
