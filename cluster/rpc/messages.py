"""The messages of the calls in `calls.py`, grouped by subject, and the base types of all messages."""

from typing import Literal

import msgspec

from millpond.cluster.positions import Positions
from millpond.cluster.state.entries import RequestResult, Step
from millpond.cluster.state.moves import Phase
from millpond.cluster.state.records import (
    NO_RULES,
    File,
    LfsIndex,
    Move,
    ObjectFormat,
    Origin,
    Protection,
    Repository,
    Role,
    Rules,
    SealedPreReceive,
    StoredPushRules,
    Visibility,
)
from millpond.cluster.version import OLDEST_LEVEL

ROUTER = "router"
"""The audience of a call to any router. That of a call to a node is its storage id."""

LARGE_FILE = 256 * 1024
"""A move keeps track of which files of at least this many bytes have been copied."""
REPLICA_OVERHEAD = 32 * 1024
"""The bytes that a replica's folders and small files are estimated to take."""
STUCK_AFTER = 10.0
"""The seconds after which lag, or a pause in a move, counts as a problem."""


# Base types


class Message(msgspec.Struct, frozen=True):
    """Unknown fields are ignored, so that a release can add some during a rolling upgrade."""


class SetMessage(Message, frozen=True):
    """A request to a node as a member of one storage set."""

    set_id: int


class Nothing(Message, frozen=True):
    pass


# Storages and their sets


class Storage(Message, frozen=True):
    name: str
    id: str
    """Created when the data directory is first used, so a wiped disk is a new storage."""
    url: str
    zone: str | None = None


class StorageSet(Message, frozen=True):
    id: int
    members: tuple[Storage, ...]


class Topology(Message, frozen=True):
    """The sets that a node belongs to. The node joins those that are new to it, and updates the addresses."""

    sets: tuple[StorageSet, ...]
    retired: tuple[int, ...] = ()
    """Empty sets, whose folders can go. A set that is merely not listed is left alone."""
    fenced: tuple[int, ...] = ()
    """Sets that were given up as lost. Their folders are kept, and they never run again."""
    awaits_watermark: bool = False
    """A retired set stays until the node's watermark lists it. A router of the first release sends none."""


class TransferLeadership(SetMessage, frozen=True):
    transferee: str = msgspec.field(name="heir")
    max_work_lost: float | None = None
    """The leader declines while it has work that has been under way for more seconds than this."""


# A node's status


class RouterInfo(Message, frozen=True):
    name: str
    """Its host and port. For a router of the first release, only the address that it calls from."""
    version: str | None = None
    format_level: int = OLDEST_LEVEL


class StatusRequest(Message, frozen=True):
    """A router's poll of a node. A router of the first release sends no fields."""

    router: RouterInfo | None = None
    positions: dict[int, Positions] = {}
    """By set, what the router knows to be committed."""
    is_probe: bool = False
    """It comes from `millpond doctor`, and not from a router."""


class ReplicaFault(Message, frozen=True):
    repository_id: int
    path: str | None
    damage: str | None
    """Why the replica or its pool is marked damaged. None if it is only stuck behind the log."""


class ReplicaFaults(Message, frozen=True):
    damaged: int = 0
    stuck: int = 0
    first: tuple[ReplicaFault, ...] = ()
    """Details of the first few."""


class CatalogPosition(Message, frozen=True):
    """A row of the database's `catalog_changes`."""

    cluster_id: str
    change: int
    at: int
    """In microseconds. A database that went back may reach the same `change` again, but at another time."""


class SetStatus(Message, frozen=True):
    """One member's view of its storage set."""

    set: StorageSet
    term: int
    leader: str | None
    """The storage id of the leader, as far as this node knows."""
    failure: str | None
    """Why this node's member of the group has stopped."""
    repositories: int
    replicas_behind: int
    moves: tuple[Move, ...] = ()
    applied: int = 0
    """The index of the last entry that this member has applied."""
    level: int = OLDEST_LEVEL
    """The format level that the set's log has recorded."""
    rolled_back: str | None = None
    """Why this member neither votes nor counts: it lacks entries that are known to be committed."""
    has_diverged: bool = False
    """If true, the last sentence of `failure` says where the copies are kept, and what to do with them."""
    faults: ReplicaFaults | None = None
    """None, like `digest`, from a release that reports none."""
    digest: int | None = None
    """A digest of all the records, as they are at `applied`."""
    positions: Positions = {}
    lacks_entry: int | None = None
    """The newest entry that this member knows to be committed, if its log lacks it. It cannot lead then."""
    names_checksum: int | None = None
    """The checksum of the set's repositories, without those that it has handed off."""
    replicas_deferred: int = 0
    """Those that wait a moment to write several small changes at once. They do not count as behind."""
    avoids_lead: bool = False
    """This member is stopping, has just restarted, or has just given up the lead."""


class NodeLoad(Message, frozen=True):
    """What a node is working on, and how its pack cache has done since it started."""

    fetches: int = 0
    pushes: int = 0
    queued: int = 0
    cache_hits: int = 0
    cache_misses: int = 0
    cache_bytes: int = 0


class NodeStatus(Message, frozen=True):
    """A node's response to a router's poll."""

    storage: Storage
    sets: tuple[SetStatus, ...]
    bytes_used: int
    bytes_free: int
    room: int = 1
    """The bytes that it can still store before it is low on disk."""
    load: NodeLoad = NodeLoad()
    bytes_saved: int = 0
    version: str | None = None
    """None from a release that reports none."""
    format_level: int = OLDEST_LEVEL
    """The highest level that it can read."""
    max_format_level: int | None = None
    routers: tuple[RouterInfo, ...] = ()
    """The routers that have polled it in the last few seconds."""
    watermark: CatalogPosition | None = None
    kept_copies: dict[int, str] = {}
    """By retired set, the folder of a copy that may have pushes which the set lost."""
    lfs_size: int = 0
    """The part of `bytes_used` that is in LFS objects."""
    lfs_objects: int = 0
    evicts: tuple[int, ...] = ()
    """The ids of the repositories in the trash that it needs removed, because it is low on disk."""


class Evict(Message, frozen=True):
    """From a leader that cannot stage a write without this node. It fails if there is still no room."""

    size: int


# Reading the repository table


class Network(Message, frozen=True):
    id: int
    """The id of the pool."""
    role: Role


class Summary(Message, frozen=True):
    """A repository's or pool's record, without its packs and events."""

    id: int
    epoch: int
    path: str | None
    visibility: Visibility
    default_branch: str
    object_format: ObjectFormat
    generation: int
    network: Network | None
    size: int
    """The bytes of its own packs."""
    quota: int | None = None
    origin: Origin | None = None
    """Without its credentials."""
    protection: Protection = Protection()
    blocks: int = 0
    """How many objects it blocks."""
    accept_faults: bool = False
    sync_interval: int | None = None
    sync_url: str | None = None
    """That of its `sync_source`."""
    lfs_size: int = 0
    """The bytes of the LFS objects that it lists itself."""
    lfs_objects: int = 0
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES
    """Without their secrets."""

    @classmethod
    def of(cls, record: Repository) -> "Summary":
        return cls(
            id=record.id,
            epoch=record.epoch,
            path=record.path,
            visibility=record.visibility,
            default_branch=record.head.removeprefix(b"refs/heads/").decode(errors="backslashreplace"),
            object_format=record.object_format,
            generation=record.generation,
            network=Network(record.network.pool_id, record.network.role) if record.network else None,
            size=record.size,
            quota=record.quota or None,
            origin=msgspec.structs.replace(record.origin, credentials=None) if record.origin else None,
            protection=record.protection,
            blocks=len(record.blocked),
            accept_faults=record.accept_faults,
            sync_interval=record.sync_interval or None,
            sync_url=record.sync_source.url if record.sync_source else None,
            lfs_size=record.lfs_size,
            lfs_objects=record.lfs_objects,
            require_lfs_objects=record.require_lfs_objects,
            rules=record.rules.without_secrets(),
        )


class Summaries(Message, frozen=True):
    """The repositories that were asked about or affected, and their pools. Deleted ones are left out."""

    repositories: tuple[Summary, ...]


class Describe(SetMessage, frozen=True):
    """Names some repositories of a set. `calls.DESCRIBE` reads them linearizably, on any member."""

    repository_ids: tuple[int, ...]


class ReplicaQuery(SetMessage, frozen=True):
    """Names one repository of a set."""

    repository_id: int


class Members(Message, frozen=True):
    """A linearizable view of one network."""

    pool: Summary
    members: tuple[Summary, ...]
    bytes_stored: int
    """What the network takes on each of its storages, with every file counted once."""


class InventoryRequest(SetMessage, frozen=True):
    confirmed: bool = True
    """False skips the read barrier, for a set that has no majority."""


class PlacementGroupUsage(Message, frozen=True):
    """A network or a lone repository."""

    id: int
    path: str
    repositories: int
    size: int


class FamilyUsage(Message, frozen=True):
    """Placement groups that families connect. They share packs only while they are in one storage set."""

    groups: tuple[int, ...]
    size: int
    """With every file counted once."""
    families: tuple[str, ...]


class Inventory(Message, frozen=True):
    """All that a storage set has."""

    repositories: tuple[Summary, ...]
    placement_groups: tuple[PlacementGroupUsage, ...] = msgspec.field(name="units")
    on_disk: dict[int, int]
    """By id, the generation of each replica that is complete on this node."""
    handed_off: tuple[tuple[Move, tuple[Summary, ...]], ...] = ()
    """The moves that have been handed off, with their repositories. The other fields leave those out."""
    families: tuple[FamilyUsage, ...] = ()


# Captures and intakes


class LeaseRequest(SetMessage, frozen=True):
    """Names a capture or an intake: files that one node keeps under a lease."""

    storage_id: str
    id: str


class LeasedFileRequest(SetMessage, frozen=True):
    lease: str = msgspec.field(name="hold")
    file: File
    offset: int = 0


class MirrorLevelFields(Message, frozen=True):
    """The fields that a record has had since `MIRROR_LEVEL`, under the same names."""

    accept_faults: bool = False
    accepts_promised_faults: bool = False
    awaited_head: bytes | None = None
    sync_interval: int = 0
    sync_source: Origin | None = None

    @classmethod
    def of(cls, record: Repository) -> "MirrorLevelFields":
        return msgspec.convert(record, cls, from_attributes=True)

    @property
    def needs_level(self) -> bool:
        """Whether one is set that must not be lost. A repository can do without `awaited_head`."""
        return self != MirrorLevelFields(awaited_head=self.awaited_head)


class CaptureRequest(ReplicaQuery, frozen=True):
    knows_lfs: bool = False
    """False from an older router, which would ignore the LFS objects in the answer."""
    knows_rules: bool = False


class Captured(Message, frozen=True):
    """A network or a lone repository at one point in the log."""

    lease: LeaseRequest = msgspec.field(name="held")
    records: tuple[Repository, ...]
    refs: dict[int, File]
    """By repository id, a file in the format of packed-refs."""
    families: dict[int, str] = {}
    """By repository id. Like `blocked` it is kept out of the records, which an older router must read."""
    blocked: dict[int, tuple[str, ...]] = {}
    level: int = OLDEST_LEVEL
    later_fields: dict[int, MirrorLevelFields] = {}
    lfs: dict[int, tuple[LfsIndex, ...]] = {}
    """By the id of a repository or pool."""
    requiring_lfs_objects: tuple[int, ...] = ()
    """The ids of the repositories that have `require_lfs_objects`."""
    rules: dict[int, Rules] = {}


class BeginIntake(SetMessage, frozen=True):
    files: tuple[File, ...]
    """Some of the files that are to come, so that the node can say which it already has."""
    contents: tuple[bytes, ...] = ()
    """Small files to store at once. An older node ignores them, and so does not report them as present."""


class IntakeBegun(Message, frozen=True):
    lease: LeaseRequest = msgspec.field(name="held")
    present: tuple[str, ...]
    """The digests of the files that need not be sent."""


class OfferFiles(SetMessage, frozen=True):
    """More files that are to come to an intake. They may be LFS objects."""

    lease: str
    files: tuple[File, ...]


class PresentFiles(Message, frozen=True):
    present: tuple[str, ...]
    """The digests of the files that need not be sent."""


# Operations on a repository


class _Operation(Message, frozen=True):
    repository_id: int

    @property
    def concerns(self) -> tuple[int, ...]:
        """The ids of the repositories whose records the operation may change."""
        return (self.repository_id,)


class Create(_Operation, frozen=True, tag="create"):
    path: str
    visibility: Visibility
    default_branch: str
    object_format: ObjectFormat
    accept_faults: bool = False
    awaits_branch: bool = False
    """The caller chose `default_branch`."""


class Fork(_Operation, frozen=True, tag="fork"):
    path: str
    visibility: Visibility | None
    """None takes the parent's."""
    parent_id: int
    spare_pool_id: int
    """An unused id. It becomes the pool's if this fork starts a network."""
    only_if_public: bool = False
    """The caller may read the parent only because it is public."""

    @property
    def concerns(self) -> tuple[int, ...]:
        return self.repository_id, self.parent_id


class Configure(_Operation, frozen=True, tag="configure"):
    """Fields that are None stay as they are."""

    path: str | None = None
    default_branch: str | None = None
    visibility: Visibility | None = None
    quota: int | None = None
    """0 removes the quota."""
    protected_refs: tuple[str, ...] | None = None
    read_only: bool | None = None
    accept_faults: bool | None = None
    sync_interval: int | None = None
    """0 stops the syncs."""
    sync_source: Origin | None = None
    forgets_sync_source: bool = False
    require_lfs_objects: bool | None = None
    hidden_refs: tuple[str, ...] | None = None
    reserved_refs: tuple[str, ...] | None = None
    push_rules: StoredPushRules | None = None
    pre_receive: SealedPreReceive | None = None
    forgets_pre_receive: bool = False

    def applied_to(self, rules: Rules) -> Rules:
        return Rules(
            rules.hidden_refs if self.hidden_refs is None else self.hidden_refs,
            rules.reserved_refs if self.reserved_refs is None else self.reserved_refs,
            self.push_rules or rules.push_rules,
            None if self.forgets_pre_receive else self.pre_receive or rules.pre_receive,
        )


class Delete(_Operation, frozen=True, tag="delete"):
    pass


class Join(_Operation, frozen=True, tag="join"):
    """Adds a repository to the network of `member_id`, or changes the role of a member."""

    member_id: int
    role: Role
    spare_pool_id: int

    @property
    def concerns(self) -> tuple[int, ...]:
        return self.repository_id, self.member_id


class Leave(_Operation, frozen=True, tag="leave"):
    leaves_family: bool = False
    """Also for a repository in no network. One that leaves a network always leaves its family."""


class Install(_Operation, frozen=True, tag="install"):
    """Creates a repository from the files of an intake."""

    path: str
    visibility: Visibility
    object_format: ObjectFormat
    quota: int
    holder: Storage
    """The storage that has the intake."""
    intake: LeaseRequest
    export: File = msgspec.field(name="consignment")
    """A `RepositoryExport` in JSON, which lists the other files."""
    pool_id: int | None = None
    pool_origin: str | None = None
    """If this is set the pool is new, and its id is an unused one."""
    role: Role = "read-only"
    pool_visibility: Visibility = "public"
    grows_pool: bool = False
    protection: Protection = Protection()
    origin: Origin | None = None
    family: str | None = None
    blocked: tuple[str, ...] = ()
    """The install is refused if it has one of these objects. Otherwise they are blocked in the repository."""
    later_fields: MirrorLevelFields = MirrorLevelFields()
    is_restore: bool = False
    """A cluster has stored these objects before, so their acceptable faults are accepted."""
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES

    @property
    def borrows_from(self) -> int | None:
        """The id of the pool, if that exists already."""
        return self.pool_id if self.pool_origin is None else None

    @property
    def concerns(self) -> tuple[int, ...]:
        return (self.repository_id,) if self.pool_id is None else (self.repository_id, self.pool_id)


Operation = Create | Fork | Install | Configure | Delete | Join | Leave


class OperationRequest(SetMessage, frozen=True):
    """For the leader. Any number of repeats with one request id have the effect of one."""

    request_id: str
    operation: Operation


# Housekeeping, and checks of replicas


class Optimize(SetMessage, frozen=True):
    repository_id: int
    prune: bool
    pruned_pool: int | None = None
    """The id of the pool to prune, if the repository still borrows from that one."""


class Action(Message, frozen=True):
    action: str
    target: Literal["repository", "pool"]
    reason: str


class Optimized(Message, frozen=True):
    """What housekeeping did. The sizes include the pool's."""

    actions: tuple[Action, ...]
    bytes_before: int
    bytes_after: int


class CleanedUp(Message, frozen=True):
    loose_refs: int = 0
    stale_files: int = 0


class DiskCopy(Message, frozen=True):
    """One replica as it is on a node's disk."""

    generation: int
    checksum: str
    """Covers the refs and the list of packs."""
    relative_path: str


class ReplicaStatus(Message, frozen=True):
    """What one node has on disk, without asking any other. `replica` is None if it has nothing yet."""

    replica: DiskCopy | None
    pool: DiskCopy | None
    damage: str | None


class Verification(Message, frozen=True):
    faults: tuple[str, ...]
    sound: bool


# Git's protocol


class GitLimits(Message, frozen=True):
    """The router's settings of these names, sent with a request because only a node can enforce them."""

    max_object_size: int = 2 * 1024**3
    max_refs_per_push: int = 500_000
    max_fetch_request_size: int = 64 * 1024**2
    max_push_size: int = 32 * 1024**3
    """For what a write through the API copies from another repository. The router itself limits a push."""


class IncomingId(Message, frozen=True):
    """Names the objects of a change that waits for its pre-receive check, and the node that has them."""

    storage_id: str
    id: str


class GitRequest(SetMessage, frozen=True):
    """A request's route and caller. The node raises StaleRoute unless its log agrees with the route."""

    repository_id: int
    epoch: int
    path: str
    """In the letter case of the catalog."""
    anonymous: bool
    """The caller may read the repository only because it is public."""
    request_id: str
    actor: str = ""
    protocol: str = ""
    """The client's Git-Protocol header."""
    limits: GitLimits = GitLimits()
    caching_router: str = ""
    """Names the router of a fetch, if it takes the offers of `response_copies.py`."""
    is_admin_call: bool = False
    """The repository's admin makes it through the API, so it sees hidden refs and may change any."""
    writable_refs: tuple[str, ...] | None = None
    """The `refs` of the caller's token. None allows all."""
    incoming: IncomingId | None = None
    """Objects that a read may use besides the repository's."""
    overrides_protection: bool = False
    """It is a rewind whose caller, an admin, has asked to change protected refs too."""


class Advertise(Message, frozen=True):
    request: GitRequest
    push: bool


class SmallPush(Message, frozen=True):
    route: GitRequest
    body: bytes


class SmallListing(Message, frozen=True):
    """An advertisement, or protocol v2's ls-refs. The response is empty if it is too long for a channel."""

    route: GitRequest
    push: bool = False
    ls_refs: bytes = b""
    """The client's request, unless this is an advertisement."""


class GitResponse(Message, frozen=True):
    body: bytes


# Replication within a set


class StageFiles(SetMessage, frozen=True):
    """From a leader: download these files from `source`, and respond when they are durable."""

    term: int
    serial: int
    files: tuple[File, ...]
    source: str


class FileRequest(SetMessage, frozen=True):
    file: File
    offset: int = 0


class ManifestRequest(SetMessage, frozen=True):
    repository_id: int
    generation: int
    """The oldest generation that the caller can use."""


class ReplicaManifest(Message, frozen=True):
    """A replica at one generation. Its packs are fetched separately, by digest."""

    record: Repository
    packed_refs: bytes


class MakeDurableRequest(SetMessage, frozen=True):
    """Respond when the disk durably has all that the log did up to this index."""

    index: int


class MadeDurable(Message, frozen=True):
    damaged: frozenset[int] = msgspec.field(default=frozenset(), name="set_aside")
    """The repositories and pools that could not be flushed, because they are marked damaged."""


# Moves between sets


class StepRequest(SetMessage, frozen=True):
    """For the leader: take one step of a move. Without a step, it only reports the move's state."""

    move: Move
    step: Step | None
    copied: frozenset[str] | None = None
    """The digests of the large files that the target has. If too much is left to copy, no step is taken."""


class MoveState(Message, frozen=True):
    phase: Phase
    repositories: tuple[Summary, ...]


class ListedRepository(Message, frozen=True):
    """What the catalog says of a repository that is being revived."""

    id: int
    path: str
    visibility: Visibility


class CopyRequest(SetMessage, frozen=True):
    """For a member of the target set: begin a round of copying, or report how far that round is."""

    move: Move
    sources: tuple[Storage, ...]
    round: str
    final: bool = False
    listed: tuple[ListedRepository, ...] = msgspec.field(default=(), name="listings")


class Copied(Message, frozen=True):
    bytes_done: int
    bytes_total: int
    finished: bool
    large_files: frozenset[str]


class ExportRequest(SetMessage, frozen=True):
    """From a move's target to its source: the records to copy and, if `final`, their request results."""

    move: Move
    final: bool
    listed: tuple[ListedRepository, ...] = msgspec.field(name="listings")
    level: int = OLDEST_LEVEL
    """The format level of the target's log."""


class Export(Message, frozen=True):
    """The records of a move, with pools before their members."""

    records: tuple[Repository, ...]
    results: tuple[tuple[str, RequestResult], ...] = msgspec.field(name="verdicts")
    level: int = OLDEST_LEVEL
    """The format level of the records."""
