"""What the log knows about a repository: metadata only, and immutable."""

import hashlib
from collections.abc import Iterable
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from millpond.cluster.state import trash

ObjectFormat = Literal["sha1", "sha256"]
Visibility = Literal["private", "public"]
Role = Literal["read-write", "read-only"]

REFS_SUM_BYTES = 256
NO_REFS = hashlib.sha256(bytes(REFS_SUM_BYTES)).digest()
"""The refs checksum of a repository that has none."""


class Record(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Base of all that is stored in the log.

    Unknown fields are refused: a node that ignored part of a newer release's entry would diverge.
    Records form no cycles, so the most numerous ones save their 16 bytes for the garbage collector.
    """


class File(Record, frozen=True, gc=False):
    """An immutable file, named by the SHA-256 of its bytes."""

    digest: str
    size: int


PackKey = tuple[str, File | None]
"""A pack's name and its promisor list. Records that have the same key have the same objects and promises."""


class Pack(Record, frozen=True, gc=False):
    name: str
    """Git's own name for it: the hash in `pack-<name>.pack`."""
    objects: int
    created_at: int
    data: File
    index: File
    bitmap: File | None = None
    mtimes: File | None = None
    """In an `unreachable` pack, when each object was found to be unreachable."""
    kind: Literal["added", "base", "unreachable"] = "added"
    """A full repack makes `base` and `unreachable` packs. A geometric repack merges only `added` packs."""
    promisor: File | None = None
    """Marks a pack from a partial repository's origin. It lists blobs that the origin promises: the ids in
    order, one to a line."""

    @property
    def key(self) -> PackKey:
        return self.name, self.promisor

    @property
    def is_unreachable(self) -> bool:
        return self.kind == "unreachable"

    def as_added(self) -> "Pack":
        """As an addition to other packs: without a second bitmap, and without expiry dates."""
        return replace(self, bitmap=None, mtimes=None, kind="added")

    def as_unreachable(self, since: int) -> "Pack":
        """With one date, from which the grace period runs for all its objects."""
        return replace(self.as_added(), kind="unreachable", created_at=since)

    @property
    def files(self) -> dict[str, File]:
        """By file name, with the index last, because git finds a pack through its index."""
        parts = {
            "pack": self.data,
            "bitmap": self.bitmap,
            "mtimes": self.mtimes,
            "promisor": self.promisor,
            "idx": self.index,
        }
        return {f"pack-{self.name}.{suffix}": file for suffix, file in parts.items() if file}


class LfsIndex(Record, frozen=True):
    """A file that lists some of a repository's LFS objects. `node/storage/lfs_index.py` has its format."""

    file: File
    objects: int
    size: int
    """Like `objects`, it leaves out those that the repository or its pool listed already."""
    oldest: int
    """The earliest date of a row."""


class Membership(Record, frozen=True):
    """A repository's place in a fork network."""

    pool_id: int
    role: Role
    pool_generation: int
    """From this generation on, the pool has every object that the member borrows."""
    pool_epoch: int = 1


class Origin(Record, frozen=True):
    """A Git server that objects come from."""

    url: str
    """Without credentials."""
    filter: str | None = None
    """Which blobs were left at the origin: `blob:none`, or `blob:limit=<bytes>`."""
    credentials: bytes | None = None
    """Encrypted with the cluster secret."""
    inherited: bool = False
    """It was copied from a fork's parent, so the fork's owner was never given the credentials."""


class Tracking(Record, frozen=True):
    """The source of an import as it was last seen, which tells its changes from those made here."""

    head: bytes
    refs: File
    """In the format of Git's packed-refs."""


class Protection(Record, frozen=True):
    refs: tuple[str, ...] = ()
    """Patterns of the refs that may only be created or moved forward."""
    read_only: bool = False


class StoredPushRules(Record, frozen=True):
    """What a ref's new commits must be like. Each default allows everything."""

    max_file_size: int | None = None
    forbidden_paths: tuple[str, ...] = ()
    branch_name: str | None = None
    commit_message: str | None = None
    forbidden_commit_message: str | None = None
    linear_history: bool | tuple[str, ...] = False
    """For every ref, or for those that match one of these patterns."""

    @property
    def reads_objects(self) -> bool:
        return self != StoredPushRules(branch_name=self.branch_name)


class SealedPreReceive(Record, frozen=True):
    """A server that the leader asks before it changes a ref."""

    shown_url: str
    """Only up to its host."""
    target: bytes
    """The whole URL and the signing secret, encrypted with the cluster secret."""
    timeout: float


class Rules(Record, frozen=True):
    """Who sees which refs, and what may change them. A fork starts without any."""

    hidden_refs: tuple[str, ...] = ()
    reserved_refs: tuple[str, ...] = ()
    push_rules: StoredPushRules = StoredPushRules()
    pre_receive: SealedPreReceive | None = None

    @property
    def reads_objects(self) -> bool:
        return self.pre_receive is not None or self.push_rules.reads_objects

    def as_stored(self) -> "Rules":
        """An encoding leaves out only the default object itself, and a lower level has no such field."""
        return NO_RULES if self == NO_RULES else self

    def without_secrets(self) -> "Rules":
        if self.pre_receive is None:
            return self
        return replace(self, pre_receive=replace(self.pre_receive, target=b""))


NO_RULES = Rules()


class EventPosition(NamedTuple):
    """An event's place in its feed."""

    generation: int
    number: int
    """Among the events of that generation, from 1."""


class EventBatch(Record, frozen=True, array_like=True):
    """The events of one generation: one for each ref that it changed."""

    end: EventPosition
    at: int
    actor: str
    options: tuple[bytes, ...]
    updates: bytes | File
    """A ref transaction."""


class Segment(Record, frozen=True):
    """An event segment: a file with a list of `EventBatch`."""

    file: File
    end: EventPosition
    newest_at: int
    attached: tuple[File, ...] = ()
    """The ref transactions that are too long to be inside the segment."""


class Revival(Record, frozen=True):
    """A point at which a feed continued from a survivor's copy.

    That copy may have lacked events, whose positions are then used again.
    """

    incarnation: int = msgspec.field(name="era")
    """The placement epoch that the revival gave the repository."""
    after: EventPosition


class Feed(Record, frozen=True):
    """A repository's events, oldest first: those in segments, and then the loose ones.

    Loose events are in the record itself, until the leader flushes them into a segment.
    """

    segments: tuple[Segment, ...] = msgspec.field(default=(), name="volumes")
    loose: tuple[EventBatch, ...] = ()
    loose_bytes: int = 0
    """About how many bytes the loose events will take in a segment."""
    expired: EventPosition = EventPosition(0, 0)
    """The last event that is no longer kept."""
    files: tuple[File, ...] = ()
    """Every file that the feed refers to.

    A change that adds no file keeps this same tuple, so that `files_not_in` can compare by identity.
    """
    flushes: int = msgspec.field(default=0, name="bindings")
    """How many `FlushEvents` have been applied."""
    revivals: tuple[Revival, ...] = ()

    def incarnation_of(self, position: EventPosition) -> int:
        return next((each.incarnation for each in reversed(self.revivals) if position > each.after), 0)

    @property
    def end(self) -> EventPosition:
        return (self.loose or self.segments)[-1].end if self.loose or self.segments else self.expired


class Move(Record, frozen=True):
    """One transfer of a network, or of a lone repository, to another storage set."""

    epoch: int
    """The placement epoch that the repositories get. No other move has it."""
    repository_id: int
    """A lone repository, or any member or the pool of a network."""
    source_set: int
    target_set: int
    survivor: str | None = None
    """When a set without a majority is revived: the storage from which the whole set is copied."""


class Repository(Record, frozen=True, gc=False):
    """The record of a repository, or of a pool, which has no path and no refs."""

    id: int
    path: str | None
    object_format: ObjectFormat
    visibility: Visibility
    """A pool is private only if it was imported as private. It then has no public member."""
    head: bytes
    """The full name of the default branch."""
    epoch: int = 1
    """The placement epoch. It names the directory, together with the set and the id."""
    generation: int = 1
    """Each change raises it by one."""
    packs: tuple[Pack, ...] = ()
    checksum: bytes = NO_REFS
    """The refs checksum."""
    network: Membership | None = None
    pruned_at: int = 0
    """The last generation that may have removed objects. A check of objects from before it is void."""
    configured_at: int = 0
    """The last generation that changed a setting."""
    commit_graph: File | None = None
    cruft_separated: bool = msgspec.field(default=False, name="sorted_out")
    """No ref has changed since a full repack separated the unreachable objects from the others."""
    quota: int = 0
    """In bytes, or 0 for none."""
    origin: Origin | None = None
    """Set if it is partial, and so may lack blobs. A network is partial as a whole."""
    tracking: Tracking | None = None
    protection: Protection = Protection()
    feed: Feed = Feed()
    family: str | None = None
    """Names the repositories that got packs from each other by forking. It is the same in every set."""
    blocked: tuple[str, ...] = ()
    """The ids of purged objects, in order. None of them may be stored here again."""
    accept_faults: bool = False
    """New objects may have the faults that `node/git/fsck.py` lists as acceptable."""
    accepts_promised_faults: bool = False
    """It is partial and has had `accept_faults`, which then covered the blobs that nobody could check yet."""
    awaited_head: bytes | None = None
    """A default branch that was chosen at the start. It is `head` from the write that creates it on."""
    sync_interval: int = 0
    """The seconds between the syncs of a mirror, or 0 for none."""
    sync_source: Origin | None = None
    """Where a sync fetches from. Always None while it is partial, since `origin` says that."""
    lfs: tuple[LfsIndex, ...] = ()
    """It can read the LFS objects that these list, and those that its pool's list. They are few, since the
    leader merges them."""
    lfs_locks: File | None = None
    require_lfs_objects: bool = False
    """A push is refused if it brings a pointer to an LFS object that the repository cannot read."""
    lfs_required_until: int = 0
    """The same holds until this time, because uploads were dropped whose push may still come."""
    rules: Rules = NO_RULES

    @property
    def promisor_packs(self) -> tuple[Pack, ...]:
        return tuple(pack for pack in self.packs if pack.promisor)

    @property
    def non_promisor_packs(self) -> tuple[Pack, ...]:
        return tuple(pack for pack in self.packs if not pack.promisor)

    @property
    def is_pool(self) -> bool:
        return self.path is None

    @property
    def contributes_to_pool(self) -> bool:
        return self.visibility == "public" and self.network is not None and self.network.role == "read-write"

    @property
    def label(self) -> str:
        return trash.label(self.path) if self.path else f"pool {self.id}"

    @property
    def files(self) -> dict[str, File]:
        """Its own files, by their path under `objects/`."""
        return self.files_not_in(None)

    @property
    def object_files(self) -> dict[str, File]:
        """Its own files, without those of its feed and of LFS."""
        others = Repository(
            0, None, "sha1", "private", b"", feed=self.feed, lfs=self.lfs, lfs_locks=self.lfs_locks
        )
        return self.files_not_in(others)

    def files_not_in(self, other: "Repository | None") -> dict[str, File]:
        """The files that `other` lacks under the same path. A pack that both share is skipped cheaply."""
        packs, theirs = self.packs, other.packs if other else ()
        if packs[: len(theirs)] == theirs[: len(packs)]:
            # A push only appends.
            packs, theirs = packs[len(theirs) :], ()
        shared = {pack.name: pack for pack in theirs}
        files: dict[str, File] = {}
        for pack in packs:
            if (known := shared.get(pack.name)) is not pack:
                held = known.files if known else {}
                files |= {f"pack/{name}": file for name, file in pack.files.items() if held.get(name) != file}
        if self.commit_graph and self.commit_graph != (other.commit_graph if other else None):
            files["info/commit-graph"] = self.commit_graph
        if self.tracking and self.tracking != (other.tracking if other else None):
            files["info/imported-refs"] = self.tracking.refs
        if self.feed.files is not (others := other.feed.files if other else ()):
            files |= {f"info/events-{file.digest}": file for file in set(self.feed.files).difference(others)}
        if self.lfs:
            files |= {f"info/lfs-{each.file.digest}": each.file for each in self.lfs_not_in(other)}
        if self.lfs_locks and self.lfs_locks != (other.lfs_locks if other else None):
            files["info/lfs-locks"] = self.lfs_locks
        return files

    def lfs_not_in(self, other: "Repository | None") -> list[LfsIndex]:
        if other and other.lfs is self.lfs:
            return []
        return [each for each in self.lfs if not (other and each in other.lfs)]

    @property
    def lfs_size(self) -> int:
        return sum(each.size for each in self.lfs)

    @property
    def lfs_objects(self) -> int:
        return sum(each.objects for each in self.lfs)

    @property
    def size(self) -> int:
        return sum(file.size for file in self.object_files.values())

    def below_family_level(self) -> "Repository":
        """As a daemon or a log below `FAMILY_LEVEL` knows it. There, no pool has been pruned."""
        pruned_at = 0 if self.is_pool else self.pruned_at
        return replace(self.below_mirror_level(), family=None, blocked=(), pruned_at=pruned_at)

    def below_lfs_level(self) -> "Repository":
        return replace(
            self, lfs=(), lfs_locks=None, require_lfs_objects=False, lfs_required_until=0, rules=NO_RULES
        )

    def below_mirror_level(self) -> "Repository":
        return replace(
            self.below_lfs_level(),
            accept_faults=False,
            accepts_promised_faults=False,
            awaited_head=None,
            sync_interval=0,
            sync_source=None,
        )

    def normalized(self) -> "Repository":
        """With each pack listed once. A member has no bitmap or commit graph: only its pool does."""
        # Git names a pack by its content, so the same one can arrive twice.
        packs: dict[str, Pack] = {}
        for pack in self.packs:
            twin = packs.get(pack.name)
            if twin is None or (pack.promisor and not twin.promisor):
                packs[pack.name] = replace(pack, bitmap=None) if self.network and pack.bitmap else pack
        return replace(
            self, packs=tuple(packs.values()), commit_graph=None if self.network else self.commit_graph
        )


def union(*lists: Iterable[str]) -> tuple[str, ...]:
    """Object ids as `Repository.blocked` has them."""
    return tuple(sorted({oid for each in lists for oid in each}))


def joined_lfs(*lists: Iterable[LfsIndex]) -> tuple[LfsIndex, ...]:
    """With each file once."""
    joined: dict[File, LfsIndex] = {}
    for index in (index for each in lists for index in each):
        joined.setdefault(index.file, index)
    return tuple(joined.values())
