"""The entries of a storage set's log.

A command carries the values that the leader checked it against, and no more than it needs. The state machine
accepts it only if those values are unchanged, so every member reaches the same result without reading its
disk.
"""

from typing import Literal, NamedTuple

import msgspec

from millpond.cluster.errors import ErrorDetail
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import (
    NO_RULES,
    EventPosition,
    File,
    LfsIndex,
    Move,
    ObjectFormat,
    Origin,
    Pack,
    PackKey,
    Protection,
    Record,
    Repository,
    Role,
    Rules,
    SealedPreReceive,
    Segment,
    Tracking,
    Visibility,
)


class Stage(NamedTuple):
    """Identifies the files that one leader staged for one proposal. Stages are ordered by age."""

    term: int
    serial: int


class RefUpdate(Record, frozen=True, array_like=True):
    """A list of these, in a file, is a ref transaction. Ids are in hex, and None means no such ref."""

    name: bytes
    old: bytes | None
    new: bytes | None
    peeled: bytes | None = None
    """What an annotated tag finally points at, so that no follower has to read objects."""


class PushOutcome(Record, frozen=True):
    """What the client is told about a push. `rejections.code_of` classifies the reasons."""

    reasons: tuple[str, ...] = ()
    codes: bytes = b""
    """A byte per command: 0 if accepted, else its place in `reasons` from 1. Empty if all were accepted."""
    unpack_error: str | None = None
    receipt: bytes = b""
    """For a write through the API: the data for its response, which a repeat must get too."""
    notice: str = ""
    """What the pre-receive check said to the user."""


class CreateRepository(Record, frozen=True, tag="create"):
    repository_id: int
    path: str
    visibility: Visibility
    head: bytes
    object_format: ObjectFormat
    accept_faults: bool = False
    awaits_head: bool = False


class Push(Record, frozen=True, tag="push"):
    """A ref transaction, and the pack that it needs.

    It is accepted only while the record still has `checksum_before`, `pruned_at` and `configured_at`.
    """

    repository_id: int
    checksum_before: bytes
    pruned_at: int
    configured_at: int
    outcome: PushOutcome
    checksum: bytes
    """The refs checksum afterwards."""
    refs: File | None = None
    """None if no ref changes. The entry then only stores the outcome."""
    pack: Pack | None = None
    head: bytes | None = None
    actor: str = ""
    options: tuple[bytes, ...] = ()
    needs_pack: str | None = None
    """In place of `pack`, in a batch: the name of the earlier entry's pack that has this push's objects."""
    events: int = 0
    """How many refs it changes. Entries from before there were feeds have 0, and add nothing to one."""
    lfs: LfsIndex | None = None
    """The LFS objects that a merge brings from another repository."""


class RefusePack(Record, frozen=True, tag="refuse-pack"):
    """Makes a refusal final, so that a slower attempt at the same request cannot succeed behind it."""

    repository_id: int
    reason: str


class ForkRepository(Record, frozen=True, tag="fork"):
    repository_id: int
    path: str
    visibility: Visibility
    parent_id: int
    pruned_at: int
    configured_at: int
    spare_pool_id: int
    """An unused id. It becomes the pool's if this fork starts a network."""
    head: bytes
    checksum: bytes
    refs: File | None
    packs: tuple[Pack, ...] | None = None
    """In place of the parent's own packs, which a private parent never gives to a public fork."""
    spare_family: str | None = None
    """An unused name. It becomes the family's if this fork starts one."""
    lfs: tuple[LfsIndex, ...] = ()
    """With `packs`, and in place of the parent's own for the same reason."""


class InstallRepository(Record, frozen=True, tag="install"):
    """A new repository, with packs and refs from outside the cluster."""

    repository_id: int
    path: str
    visibility: Visibility
    head: bytes
    object_format: ObjectFormat
    quota: int
    checksum: bytes
    refs: File | None
    objects: Objects
    pool_id: int | None = None
    role: Role = "read-only"
    pool: Objects | None = None
    """If set, the pool is new too."""
    pool_visibility: Visibility = "public"
    """The visibility of the packs in `pool` or `pool_growth`."""
    pool_growth: tuple[Pack, ...] = ()
    """For an existing imported pool: the packs that its source has gained since the import."""
    origin: Origin | None = None
    protection: Protection = Protection()
    pool_pruned_at: int = 0
    """The value that an existing pool's `pruned_at` must have."""
    family: str | None = None
    blocked: tuple[str, ...] = ()
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    awaited_head: bytes | None = None
    sync_interval: int = 0
    sync_source: Origin | None = None
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES


class CatchUp(Record, frozen=True, tag="catch-up"):
    """Applies what has changed at the source of an import."""

    repository_id: int
    checksum_before: bytes
    pruned_at: int
    configured_at: int
    checksum: bytes
    refs: File | None
    head: bytes
    tracking: Tracking
    packs: tuple[Pack, ...] = ()
    pool_growth: tuple[Pack, ...] = ()
    pool_visibility: Visibility = "public"
    actor: str = ""
    events: int = 0
    lfs: tuple[LfsIndex, ...] = ()


class FlushEvents(Record, frozen=True, tag="bind-events"):
    """Moves loose events into a segment, and drops expired ones. A concurrent push does not invalidate it."""

    repository_id: int
    flushes: int = msgspec.field(name="bindings")
    """The value that `Feed.flushes` must have."""
    through: EventPosition
    """The last loose event to remove from the record."""
    expired: EventPosition
    merged: int
    """How many of the newest segments were merged into `segment`."""
    segment: Segment | None = msgspec.field(name="volume")


class LoadBlobs(Record, frozen=True, tag="load"):
    """Stores promised blobs, in the repository or the pool whose packs promised them."""

    repository_id: int
    pruned_at: int
    packs: tuple[Pack, ...]


class ChangeOrigin(Record, frozen=True, tag="origin"):
    """Sets the origin's URL and credentials, for a partial repository and the rest of its network."""

    repository_id: int
    before: Origin
    url: str
    credentials: bytes | None


class ChangeSyncSource(Record, frozen=True, tag="sync-source"):
    """The same for a repository that is not partial. Unlike a change of settings, it voids no check."""

    repository_id: int
    before: Origin
    source: Origin


class Contents(Record, frozen=True):
    """The files that replace all of a repository's own in a rewrite. They may lack objects that it had."""

    generation: int
    """The generation whose refs they cover. The entry is accepted only at that generation."""
    packs: tuple[Pack, ...]
    commit_graph: File | None = None
    cruft_separated: bool = msgspec.field(default=False, name="sorted_out")
    lfs: tuple[LfsIndex, ...] | None = None
    """None keeps those that it has."""
    lfs_required_until: int = 0


class ConfigureRepository(Record, frozen=True, tag="configure"):
    """Changes settings. A setting that is None stays as it is."""

    repository_id: int
    checksum: bytes | None = None
    """The checksum of the refs that `head` was checked against."""
    path: str | None = None
    head: bytes | None = None
    visibility: Visibility | None = None
    contents: Contents | None = None
    """Packs with only the objects that the refs reach. A repository needs them to become public."""
    quota: int | None = None
    protected_refs: tuple[str, ...] | None = None
    read_only: bool | None = None
    accept_faults: bool | None = None
    awaits_head: bool = False
    """`head` does not exist yet."""
    sync_interval: int | None = None
    sync_source: Origin | None = None
    forgets_sync_source: bool = False


class ConfigureWithLfs(ConfigureRepository, frozen=True, tag="configure-lfs"):
    """A type of its own, since one more field would change the bytes of the older entries in MessagePack."""

    require_lfs_objects: bool = False


class ConfigureWithRules(ConfigureWithLfs, frozen=True, tag="configure-rules"):
    """It replaces all the rules, so it is accepted only while the record still has `configured_at`."""

    rules: Rules = NO_RULES
    configured_at: int = 0


class ResealPreReceive(Record, frozen=True, tag="reseal-pre-receive"):
    """Stores the same target under another cluster secret. Unlike a change of settings, it voids no check."""

    repository_id: int
    before: SealedPreReceive
    target: bytes


class DeleteRepository(Record, frozen=True, tag="delete"):
    repository_id: int


class JoinNetwork(Record, frozen=True, tag="join"):
    """Adds a repository to the network of `member_id`, or changes the role of a member."""

    repository_id: int
    member_id: int
    role: Role
    spare_pool_id: int
    blocked: tuple[str, ...] = ()
    """The network's blocked objects, which the repository was found not to have at `generation`."""
    generation: int = 0


class LeaveNetwork(Record, frozen=True, tag="leave"):
    repository_id: int
    contents: Contents


class Hydrate(Record, frozen=True, tag="hydrate"):
    """Makes a partial repository an ordinary one, outside any network."""

    repository_id: int
    contents: Contents


class AddToPool(Record, frozen=True, tag="feed"):
    """Contributes a member's packs and LFS objects to its pool."""

    repository_id: int


class Repack(Record, frozen=True, tag="repack"):
    """Replaces some packs of a repository or pool, and loses no object. A push does not invalidate it."""

    repository_id: int
    pruned_at: int
    replaced: tuple[str, ...]
    added: tuple[Pack, ...]
    commit_graph: File | None = None


class Rewrite(Record, frozen=True, tag="rewrite"):
    """A full repack of a repository, which may drop unreachable objects."""

    repository_id: int
    contents: Contents


class Replacement(Record, frozen=True):
    """New packs to take the place of old ones, in each record that has all of the old."""

    old: tuple[PackKey, ...]
    new: tuple[Pack, ...]
    commit_graph: File | None = None
    """Of the commits in the base pack of `new`."""


class RepackLayers(Record, frozen=True, tag="repack-layers"):
    """A `Repack` that also takes effect in every relative which has the same packs. None loses an object."""

    repository_id: int
    pruned_at: int
    replacement: Replacement
    kept: tuple[PackKey, ...] = ()
    """The new packs omit objects that these have, so a relative needs these too."""
    needs_pool: bool = False
    """They omit objects that the pool has, so a relative must be in the same network."""


class PrunePool(Record, frozen=True, tag="prune-pool"):
    """Replaces all of a pool's packs with some that may lack objects which no member needs."""

    repository_id: int
    contents: Contents
    generations: dict[int, int]
    """Of all the members, by id. The entry is accepted only with just these members, at these generations."""


class Purge(Record, frozen=True, tag="purge"):
    """Removes objects from related repositories and their pools, and blocks their ids."""

    repository_id: int
    objects: tuple[str, ...]
    generations: dict[int, int]
    """Of all the related records, by id. The entry is accepted only with just these, at these generations."""
    replacements: tuple[Replacement, ...]
    stale_graphs: tuple[File, ...] = ()
    """The commit-graphs that list a commit which is removed."""
    lfs: tuple[tuple[File, LfsIndex | None], ...] = ()
    """Each LFS index that lists one of the objects, and what takes its place."""


class Unblock(Record, frozen=True, tag="unblock"):
    """Lifts the block of an object in every record that has it."""

    repository_id: int
    """One of those records, for the request result."""
    object: str


class LeaveFamily(Record, frozen=True, tag="leave-family"):
    """The repository keeps its packs, and no later repack or purge of its relatives reaches it."""

    repository_id: int


class AddLfs(Record, frozen=True, tag="add-lfs"):
    """Lists LFS objects that were uploaded, and renews the grace period of some that it can read already."""

    repository_id: int
    pruned_at: int
    index: LfsIndex
    uploaded: tuple[File, ...] = ()
    """The objects that are inline in this entry, or staged for it."""


class MergeLfs(Record, frozen=True, tag="merge-lfs"):
    """Replaces some LFS indexes of a repository or pool with one that lists all their objects."""

    repository_id: int
    replaced: tuple[File, ...]
    index: LfsIndex


class PruneLfs(Record, frozen=True, tag="prune-lfs"):
    """Replaces all the LFS indexes of a repository or pool with some that may list fewer objects."""

    repository_id: int
    lfs: tuple[LfsIndex, ...]
    generations: dict[int, int]
    """Its own and its members', by id. The entry is accepted only with just these, at these generations."""


class SetLfsLocks(Record, frozen=True, tag="lfs-locks"):
    """Replaces the file that has all of a repository's LFS locks. None stands for no locks."""

    repository_id: int
    before: File | None
    after: File | None


class RequestResult(Record, frozen=True):
    """The final outcome of a request, which is stored under the request's id."""

    at: int
    repository_id: int
    error: ErrorDetail | None = None
    push: PushOutcome | None = None


Step = Literal["freeze", "hand_off", "abort", "reclaim", "release", "expect", "adopt", "abandon"]
"""`reclaim` undoes even a hand-off. It is for a target that was fenced before any client reached it."""


class MoveStep(Record, frozen=True, tag="move"):
    move: Move
    step: Step


class Incoming(Record, frozen=True):
    """A record that is moving into the set, and the ref transaction that creates its refs."""

    record: Repository
    refs: File | None


class Arrive(Record, frozen=True, tag="arrive"):
    """Brings part of a frozen network into the target's log. Its files are staged on a majority."""

    move: Move
    incoming: tuple[Incoming, ...] = ()
    results: tuple[tuple[str, RequestResult], ...] = msgspec.field(default=(), name="verdicts")


class RaiseLevel(Record, frozen=True, tag="level"):
    """From here on, the set may write what this format level adds."""

    level: int


RepositoryCommand = (
    CreateRepository
    | Push
    | RefusePack
    | ForkRepository
    | InstallRepository
    | CatchUp
    | FlushEvents
    | LoadBlobs
    | ChangeOrigin
    | ChangeSyncSource
    | Hydrate
    | ConfigureRepository
    | ConfigureWithLfs
    | ConfigureWithRules
    | ResealPreReceive
    | DeleteRepository
    | JoinNetwork
    | LeaveNetwork
    | AddToPool
    | Repack
    | Rewrite
    | RepackLayers
    | PrunePool
    | Purge
    | Unblock
    | LeaveFamily
    | AddLfs
    | MergeLfs
    | PruneLfs
    | SetLfsLocks
)
Command = RepositoryCommand | MoveStep | Arrive | RaiseLevel


class Entry(Record, frozen=True):
    """What the leader proposes to Raft: a command, and what the state machine needs to apply it."""

    at: int
    """The leader's clock, in seconds. It dates events and expires results, and orders nothing."""
    floor: int
    """No stage of this term with a lower serial can be proposed any more."""
    command: Command | None = None
    """None if the entry is there only to raise the floor."""
    request_id: str | None = None
    stage: Stage | None = None
    inline: dict[str, bytes] = {}  # noqa: RUF012 (msgspec copies it)
    """The contents, by digest, of files too small to be worth staging."""
