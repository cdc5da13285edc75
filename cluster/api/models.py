"""The JSON bodies of the admin API, grouped by subject. The router and the Python client both use them.

The names and docstrings of the classes appear in the OpenAPI document.
"""

from datetime import datetime
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

import msgspec
from msgspec import UNSET, Meta, UnsetType

from millpond.cluster.errors import ErrorDetail
from millpond.cluster.git.remotes import without_credentials
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import File, ObjectFormat, Origin, Role, Visibility

PREFIX = "/api/v1"

T = TypeVar("T")
_Patterns = Annotated[list[Annotated[str, Meta(min_length=1, max_length=250)]], Meta(max_length=100)]
_Interval = Annotated[int, Meta(ge=1, le=366 * 24 * 3600)]


# Base types


class Request(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    def for_the_record(self) -> "Request":
        """The request as the audit record stores it, without secrets."""
        return self


R = TypeVar("R", bound=Request)


class Response(msgspec.Struct, frozen=True):
    """Unknown fields are ignored, so that a client keeps working against later releases."""


class Page(Response, Generic[T], frozen=True):
    items: list[T]
    next: str | None = None


# Repositories, networks and replicas


class CreateRepository(Request, frozen=True):
    path: str
    visibility: Visibility = "private"
    default_branch: str | UnsetType = UNSET
    """By default `main`, or that of the origin."""
    object_format: ObjectFormat | UnsetType = UNSET
    """By default `sha1`, or that of the origin."""
    import_url: str | None = None
    """An http or https URL to import from. It may have a user name and a password."""
    filter: str | None = None
    """Makes the import partial: `blob:none`, or such as `blob:limit=1m`."""
    accept_faults: bool = False
    """Store malformed objects that git can still read, such as an unsorted tree. It needs admin access."""
    sync_interval: _Interval | None = None
    """Makes the import a mirror, which is synced about once in this many seconds."""

    def for_the_record(self) -> Self:
        url = self.import_url
        return msgspec.structs.replace(self, import_url=url and without_credentials(url))


class ForkRepository(Request, frozen=True):
    path: str
    visibility: Visibility | None = None


class UpdateRepository(Request, frozen=True):
    path: str | None = None
    visibility: Visibility | None = None
    default_branch: str | None = None
    quota: Annotated[int, Meta(ge=1, le=2**62)] | UnsetType | None = UNSET
    """In bytes. Null removes the quota."""
    protected_refs: _Patterns | None = None
    """Patterns such as `main` or `refs/tags/v*`. Those refs cannot be deleted, and only move forward."""
    read_only: bool | None = None
    accept_faults: bool | None = None
    sync_interval: _Interval | UnsetType | None = UNSET
    """In seconds. Null stops the syncs."""
    sync_url: str | UnsetType | None = UNSET
    """Where to sync from, with any credentials. Null forgets it, and stops the syncs."""
    require_lfs_objects: bool | None = None
    """Refuse a push that brings a pointer to a Git LFS object which the repository does not have."""

    def for_the_record(self) -> Self:
        url = self.sync_url
        return (
            msgspec.structs.replace(self, sync_url=without_credentials(url)) if isinstance(url, str) else self
        )


class JoinNetwork(Request, frozen=True):
    member: int | str | None = None
    """An id or a path. A member that only changes its role can leave it out."""
    role: Role = "read-only"


class Optimize(Request, frozen=True):
    prune: bool = False
    prune_pool: bool = False
    """Drop from the network's pool, now, the objects that no member needs."""


class Action(Response, frozen=True):
    action: str
    target: Literal["repository", "pool"]
    reason: str


class Optimized(Response, frozen=True):
    actions: list[Action]
    bytes_before: int
    bytes_after: int


class Member(Response, frozen=True):
    id: int
    path: str
    role: Role
    visibility: Visibility
    bytes: int
    """The size of its own packs, without the pool's."""
    lfs_size: int = 0
    """The bytes of its own Git LFS objects, which `bytes` leaves out."""
    lfs_objects: int = 0


class Members(Response, frozen=True):
    """One page of a network's members, and figures for the whole network on each of its storages."""

    items: list[Member]
    next: str | None
    id: int
    pool_bytes: int
    """The size of the pool's packs."""
    bytes_stored: int
    """Like `bytes_saved`, it covers both packs and Git LFS objects."""
    bytes_saved: int
    pool_lfs_size: int = 0
    pool_lfs_objects: int = 0


class Network(Response, frozen=True):
    id: int
    role: Role


class Partial(Response, frozen=True):
    origin: str
    """The URL that blobs are loaded from."""
    filter: str


class Mirror(Response, frozen=True):
    """Where a repository syncs from, and how that last went."""

    origin: str
    next_sync_at: datetime | None = None
    last_sync_at: datetime | None = None
    last_success_at: datetime | None = None
    last_error: str | None = None
    """Null if the last sync succeeded."""
    failures: int = 0
    """How many syncs in a row have failed."""
    refs_left_out: int = 0
    """By the last sync that succeeded."""
    notes: list[str] = []
    """From the last sync that had any: what it did not bring, and the faults that it accepted."""


class RepositoryBase(Response, frozen=True, kw_only=True):
    """The keyword-only fields of `Repository`. As positional ones they would shift those of `Imported`."""

    accept_faults: bool = False
    sync_interval: int | None = None
    mirror: Mirror | None = None
    require_lfs_objects: bool = False
    lfs_size: int | None = None
    """The bytes of its own Git LFS objects, without its pool's. Null when `generation` is."""
    lfs_objects: int | None = None


class Repository(RepositoryBase, frozen=True):
    id: int
    path: str
    visibility: Visibility
    default_branch: str
    object_format: ObjectFormat
    generation: int | None
    """Null only in a list, while the repository's storages cannot be reached."""
    storages: list[str]
    network: Network | None
    quota: int | None = None
    partial: Partial | None = None
    protected_refs: list[str] = []
    read_only: bool = False


class PoolReplica(Response, frozen=True):
    generation: int
    checksum: str
    relative_path: str


class Replica(Response, frozen=True):
    storage: str
    state: Literal["current", "behind", "damaged", "offline"]
    generation: int | None
    checksum: str | None
    relative_path: str | None
    pool: PoolReplica | None
    problem: str | None = None
    """Why it is not current, and what to do."""


# The cluster's status, and upgrades


class Storage(Response, frozen=True):
    name: str
    state: str
    """`online`, `offline`, `draining` or `drained`."""
    repositories: int
    bytes_used: int | None
    bytes_free: int | None
    zone: str | None
    low_on_disk: bool = False
    bytes_saved: int | None = None
    """What it would take in addition if nothing were shared."""
    version: str | None = None
    """It differs between builds. Null if the storage is offline, and this router has never heard from it."""
    format_level: int | None = None
    """The highest level that it can read."""


ProblemKind = Literal[
    "database",
    "no_majority",
    "no_leader",
    "offline",
    "stopped",
    "rolled_back",
    "replaced",
    "damaged",
    "behind",
    "diverged",
    "move_stuck",
    "too_few_copies",
    "too_few_storages",
    "low_disk",
]
WarningKind = Literal["database_restored", "kept_copy"]


class HealthProblem(Response, frozen=True):
    state: Literal["healthy", "degraded", "unavailable"]
    """The cluster's state is the worst of these. `healthy` marks a warning."""
    kind: str
    """Such as `offline` or `damaged`. Later releases may add kinds."""
    cause: str
    remedy: str | None

    @property
    def is_warning(self) -> bool:
        return self.state == "healthy"

    @property
    def text(self) -> str:
        return f"{self.cause}; {self.remedy}" if self.remedy else self.cause


class StorageSet(Response, frozen=True):
    id: int
    storages: list[str]
    leader: str | None
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int
    problem: str | None = None
    """What is wrong and what to do, one problem to a line. Null if it is healthy."""
    format_level: int | None = None
    """The level that its log has recorded. Null while no member responds."""


class Status(Response, frozen=True):
    version: str
    """The version of the router that responds. `format_level` is that router's too."""
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int
    storages: list[Storage]
    storage_sets: list[StorageSet]
    problem: str | None = None
    """The worst of `problems` that are not warnings, one to a line. Null if it is healthy."""
    problems: list[HealthProblem] = []
    format_level: int | None = None


class Router(Response, frozen=True):
    name: str
    """Its host and port. For a router that reports no version, the address that the nodes see."""
    version: str | None
    format_level: int


class Upgrade(Response, frozen=True):
    format_level: int
    """The highest level that the responding router can read."""
    routers: list[Router]
    waits_for: list[str]
    """What keeps a storage set below that level, or the upgrade from being finished."""
    older_routers_can_start: bool


# Jobs: moves, rebalancing and verification


class Move(Request, frozen=True):
    storages: list[str]
    detach: bool = False


class Rebalance(Request, frozen=True):
    dry_run: bool = False


class AcceptDataloss(Request, frozen=True):
    storage: str
    """The surviving storage from whose copies the set is revived."""
    confirm: bool = False


class Progress(Response, frozen=True):
    step: str = ""
    """What is going on, in words."""
    bytes_done: int = 0
    bytes_total: int = 0
    bytes_per_second: int = 0
    seconds_left: int | None = None
    items_done: int = 0
    items_total: int = 0


JobState = Literal["queued", "running", "done", "failed", "cancelled"]


class Job(Response, frozen=True):
    id: int
    kind: str
    """`move`, `join`, `drain`, `rebalance`, `repair`, `verify`, `accept-dataloss`, `import`, `sync`,
    `hydrate` or `purge`."""
    subject: str
    state: JobState
    progress: Progress
    result: Any
    """Repository for `move` and `join`. By kind Verified, Revived, Imported, Synced or Purged.
    Imported for `hydrate` too, and Moved for the other kinds."""
    error: ErrorDetail | None
    created_at: datetime
    finished_at: datetime | None


class Moved(Response, frozen=True):
    moves: int
    bytes: int


class ReplicaCheck(Response, frozen=True):
    storage: str
    state: Literal["sound", "repaired", "damaged", "offline"]
    faults: list[str]


class Verified(Response, frozen=True):
    replicas: list[ReplicaCheck]
    problem: str | None = None
    """Null only if every replica that should exist was checked, is sound now, and agrees with the others."""


class PlannedMove(Response, frozen=True):
    """Of a repository, or of a whole network or family, which goes by the path of one member."""

    path: str
    repositories: int
    bytes: int
    """To be copied, summed over the storages that lack it."""
    source: list[str]
    target: list[str]


class StorageUse(Response, frozen=True):
    name: str
    bytes_before: int
    bytes_after: int


class Plan(Response, frozen=True):
    moves: list[PlannedMove]
    bytes: int
    storages: list[StorageUse]


# Recovery from a lost majority or a lost database


class LostSetting(Response, frozen=True):
    path: str
    setting: str
    """The name of a repository's field, such as `protected_refs`."""
    latest: str
    """The last value that is known. Like `revived`, it is in words."""
    revived: str


class Copy(Response, frozen=True):
    storage: str
    generation: int | None
    """Null if the survivor has no usable copy."""
    lost_settings: list[LostSetting] | None = None
    """What a revival from this copy would undo. Null from a release that cannot tell."""
    settings_unknown: bool = False
    """Settings may have changed after this copy, and nothing that can be reached says how."""


class StrandedRepository(Response, frozen=True):
    id: int
    path: str
    copies: list[Copy]


class Dataloss(Response, frozen=True):
    """A storage set without a majority."""

    storage_set: int
    survivors: list[str]
    lost: list[str]
    repositories: list[StrandedRepository]


class Revived(Response, frozen=True, omit_defaults=True):
    storages: list[str]
    repositories: int
    lost: list[str]
    """The paths of those that the survivor did not have, which are now deleted."""
    lost_settings: list[LostSetting] = []
    settings_unknown: list[str] = []
    """The paths of those that may have lost other settings, which nothing records."""


class Recovered(Response, frozen=True):
    storage_sets: int
    repositories: int
    networks: int
    warnings: list[str]


# Tokens and the audit record


Access = Literal["read", "write", "admin"]


class CreateToken(Request, frozen=True):
    repositories: Annotated[list[str], Meta(min_length=1, max_length=100)]
    """Paths, in which `*` stands for any characters."""
    access: Access
    expires_at: Annotated[datetime, Meta(tz=True)] | None = None
    name: Annotated[str, Meta(max_length=200)] = ""


class Token(Response, frozen=True):
    id: int
    name: str
    repositories: list[str]
    access: Access
    expires_at: datetime | None
    created_at: datetime


class NewToken(Token, frozen=True):
    token: str

    def __repr__(self) -> str:
        return f"NewToken(id={self.id}, token=...)"


class AuditRecord(Response, frozen=True):
    id: int
    at: datetime
    actor: str
    """`admin`, or `token` and its id."""
    address: str
    request_id: str
    action: str
    """The endpoint's `operationId`."""
    subject: str
    status: int | None
    """Null if the call is under way, or if its router or client went away before the response."""
    request: Any


# Captures, from which backups are taken


class Identity(Response, frozen=True):
    cluster_id: str


class CapturedPool(Response, frozen=True):
    id: int
    objects: Objects
    visibility: Visibility = "public"


class CapturedRepository(Response, frozen=True):
    id: int
    path: str
    visibility: Visibility
    object_format: ObjectFormat
    generation: int
    quota: int | None
    role: Role | None
    head: bytes
    """The full name of the default branch."""
    refs: File
    """In the format of Git's packed-refs."""
    objects: Objects
    origin: Origin | None = None
    protected_refs: list[str] = []
    read_only: bool = False
    family: str | None = None
    """The same in all the repositories that got packs from each other by forking."""
    blocked: list[str] = []
    """The ids of the objects that were purged from it."""
    format_level: int = 1
    """Its storage set's. Below 3, a repository has no `family` even if it has relatives."""
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    """It is partial and has had `accept_faults`, which covers the blobs that are still to be loaded."""
    awaited_head: bytes | None = None
    """The full name of a default branch that was chosen at the start, and need not exist yet."""
    sync_interval: int | None = None
    sync_source: Origin | None = None
    require_lfs_objects: bool = False


class Capture(Response, frozen=True):
    """A network or a lone repository at one moment. Its files stay until it has been idle for 10 minutes."""

    id: str
    pool: CapturedPool | None
    repositories: list[CapturedRepository]


# Intakes, imports and syncs


_Id = Annotated[int, Meta(ge=1, le=2**63 - 1)]
_Label = Annotated[str, Meta(pattern=r"^[!-~]+$", max_length=200)]
_ObjectId = Annotated[str, Meta(pattern=r"^[0-9a-f]{40}([0-9a-f]{24})?$")]


class Upload(Request, frozen=True):
    digest: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}$", max_length=64)]
    """Its SHA-256."""
    size: Annotated[int, Meta(ge=0, le=2**62)]


class BeginIntake(Request, frozen=True):
    path: str
    key: _Label | None = None
    """Identifies what is being uploaded, so that a repeat can be told from a clash of paths."""
    pool_origin: _Label | None = None
    """Names the pool that it borrows from, as `<cluster id>:<pool id>` if that is a cluster's."""
    beside: _Id | None = None
    """A repository that has some of the same files. The new one should be placed on its storages."""
    files: Annotated[list[Upload], Meta(max_length=1000)] = []
    """Files that the storages may have already."""
    catch_up: bool = False
    """If an earlier intake with this path and key made the repository, begin one that updates it."""


class Intake(Response, frozen=True):
    id: str | None
    """Null if there is nothing to do."""
    network: int | None = None
    """The network in this cluster whose pool has the given `pool_origin`."""
    present: list[str] = []
    """The digests of the files that need not be sent."""
    repository: Repository | None = None
    """What an earlier intake with this path and key made."""
    format_level: int = 1
    """The router's. From 3 on, an install can have `family` and `blocked`, and from 4 on the later fields."""


class OfferFiles(Request, frozen=True):
    files: Annotated[list[Upload], Meta(max_length=1000)]


class PresentFiles(Response, frozen=True):
    present: list[str]
    """The digests of the files that need not be sent."""


class InstallRepository(Request, frozen=True):
    path: str
    consignment: Upload
    """The intake's `RepositoryExport`: a JSON file that lists the default branch, the refs and the packs."""
    key: _Label | None = None
    visibility: Visibility = "private"
    object_format: ObjectFormat = "sha1"
    quota: Annotated[int, Meta(ge=1, le=2**62)] | None = None
    network: _Id | None = None
    """The id of an existing network to join."""
    pool_origin: _Label | None = None
    """Set to start a network, with the pool that `consignment` lists."""
    role: Role = "read-only"
    pool_visibility: Visibility = "public"
    """The visibility of the pool's files. A private pool has only private members."""
    grow_pool: bool = False
    """Add the pool packs that `consignment` lists to the pool of `network`."""
    origin: Origin | None = None
    """For a partial repository, as a capture gave it."""
    as_job: bool = False
    protected_refs: _Patterns = []
    read_only: bool = False
    family: _Label | None = None
    """As a capture gave it, like `blocked`."""
    blocked: Annotated[list[_ObjectId], Meta(max_length=10_000)] = []
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    awaited_head: bytes | None = None
    sync_interval: _Interval | None = None
    sync_source: Origin | None = None
    is_restore: bool = False
    """A cluster has stored these objects before, so their faults are accepted whatever the setting."""
    require_lfs_objects: bool = False

    def for_the_record(self) -> Self:
        origin, source = (
            each and Origin(without_credentials(each.url), each.filter)
            for each in (self.origin, self.sync_source)
        )
        return msgspec.structs.replace(self, origin=origin, sync_source=source)


class CatchUp(Request, frozen=True):
    repository: _Id
    consignment: Upload
    """A `RepositoryExport` with all of the source's refs, and the packs that the repository and pool lack."""
    visibility: Visibility = "private"
    """The visibility of the new packs. Private ones are refused if the repository has become public."""
    pool_visibility: Visibility = "private"


class Sync(Request, frozen=True):
    url: str | None = None
    """Where to fetch from. It becomes a partial repository's origin, or a mirror's. Any other needs it."""

    def for_the_record(self) -> Self:
        return msgspec.structs.replace(self, url=self.url and without_credentials(self.url))


class LeftOut(Response, frozen=True):
    """A ref that is not as the source has it."""

    ref: str
    reason: str


class Fault(Response, frozen=True):
    """Something that git's fsck finds in an object, and that `accept_faults` let in."""

    object: str
    fault: str
    """Git's id for it, such as `treeNotSorted`."""
    detail: str


class Imported(Repository, frozen=True):
    left_out: list[LeftOut] = []
    faults: list[Fault] = []
    notes: list[str] = []
    """What else the source has that was not brought, such as LFS objects."""


class Synced(Response, frozen=True, omit_defaults=True):
    """The numbers are of refs. `faults` and `notes` are there only if they have something."""

    created: int
    updated: int
    deleted: int
    left_out: list[LeftOut]
    """The first thousand."""
    faults: list[Fault] = []
    notes: list[str] = []
