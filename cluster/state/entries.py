"""The entries of a storage set's log.

A command names what it was checked against, and no more than it needs. The state machine accepts it only
if that still holds, so every member reaches the same verdict without looking at its disk.
"""

from typing import Literal, NamedTuple

import msgspec

from millpond.cluster.errors import ErrorDetail
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import (
    EventPosition,
    File,
    Move,
    ObjectFormat,
    Origin,
    Pack,
    Protection,
    Record,
    Repository,
    Role,
    Segment,
    Tracking,
    Visibility,
)


class Stage(NamedTuple):
    """Names the files that one leader sent ahead for one proposal."""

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
    reasons: tuple[str, ...] = ()
    codes: bytes = b""
    """A byte per command: 0 if it was accepted, else its place in `reasons` from 1. Empty if all were."""
    unpack_error: str | None = None
    receipt: bytes = b""
    """For a write through the API: its answer, which a repeat must get too."""


class CreateRepository(Record, frozen=True, tag="create"):
    repository_id: int
    path: str
    visibility: Visibility
    head: bytes
    object_format: ObjectFormat


class Push(Record, frozen=True, tag="push"):
    repository_id: int
    checksum_before: bytes
    pruned_at: int
    configured_at: int
    outcome: PushOutcome
    checksum: bytes
    refs: File | None = None
    """None if no ref changes. The entry then only makes its outcome final."""
    pack: Pack | None = None
    head: bytes | None = None
    actor: str = ""
    options: tuple[bytes, ...] = ()
    needs_pack: str | None = None
    """In place of `pack`: the name of the one in which an earlier entry brought this push's objects."""
    events: int = 0
    """How many refs it changes. Entries from before there were feeds have 0, and add nothing to one."""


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
    head: bytes
    checksum: bytes
    refs: File | None
    packs: tuple[Pack, ...] | None = None
    """In place of the parent's own packs, which a private parent never gives to a public fork."""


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
    """With these the pool is new too. Otherwise it exists, and loses nothing that the check relied on."""
    pool_visibility: Visibility = "public"
    """That of the packs for the pool."""
    pool_growth: tuple[Pack, ...] = ()
    """What the source of an imported pool has gained since."""
    origin: Origin | None = None
    protection: Protection = Protection()


class CatchUp(Record, frozen=True, tag="catch-up"):
    """Takes in what has changed at the source of an import."""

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


class FlushEvents(Record, frozen=True, tag="bind-events"):
    """Moves loose events into a volume, and drops those that have expired. No push outdates it."""

    repository_id: int
    flushes: int = msgspec.field(name="bindings")
    """The feed's count of these entries."""
    through: EventPosition
    """The last of the loose events that go."""
    expired: EventPosition
    merged: int
    """How many of the last volumes are now part of `volume`."""
    segment: Segment | None = msgspec.field(name="volume")


class LoadBlobs(Record, frozen=True, tag="load"):
    """Stores promised blobs, in the repository or the pool whose packs promised them."""

    repository_id: int
    pruned_at: int
    packs: tuple[Pack, ...]


class ChangeOrigin(Record, frozen=True, tag="origin"):
    """Another address or other credentials, for a partial repository and the rest of its network."""

    repository_id: int
    before: Origin
    url: str
    credentials: bytes | None


class Contents(Record, frozen=True):
    """Files to replace all of a repository's own. They may lack objects that it had."""

    generation: int
    """The one whose refs they cover."""
    packs: tuple[Pack, ...]
    commit_graph: File | None = None
    cruft_separated: bool = msgspec.field(default=False, name="sorted_out")


class ConfigureRepository(Record, frozen=True, tag="configure"):
    repository_id: int
    checksum: bytes | None = None
    """Of the refs that `head` was checked against."""
    path: str | None = None
    head: bytes | None = None
    visibility: Visibility | None = None
    contents: Contents | None = None
    """Just what the refs reach. A repository cannot turn public without."""
    quota: int | None = None
    protected_refs: tuple[str, ...] | None = None
    read_only: bool | None = None


class DeleteRepository(Record, frozen=True, tag="delete"):
    repository_id: int


class JoinNetwork(Record, frozen=True, tag="join"):
    """Also changes the role of a member."""

    repository_id: int
    member_id: int
    role: Role
    spare_pool_id: int


class LeaveNetwork(Record, frozen=True, tag="leave"):
    repository_id: int
    contents: Contents


class Hydrate(Record, frozen=True, tag="hydrate"):
    """Makes a partial repository an ordinary one, outside any network."""

    repository_id: int
    contents: Contents


class AddToPool(Record, frozen=True, tag="feed"):
    repository_id: int


class Repack(Record, frozen=True, tag="repack"):
    """Swaps some packs of a repository or a pool for others, losing no object. No push outdates it."""

    repository_id: int
    pruned_at: int
    replaced: tuple[str, ...]
    added: tuple[Pack, ...]
    commit_graph: File | None = None


class Rewrite(Record, frozen=True, tag="rewrite"):
    """A full repack, which may drop unreachable objects. Never of a pool."""

    repository_id: int
    contents: Contents


class RequestResult(Record, frozen=True):
    """The final answer to a request."""

    at: int
    repository_id: int
    error: ErrorDetail | None = None
    push: PushOutcome | None = None


Step = Literal["freeze", "hand_off", "abort", "reclaim", "release", "expect", "adopt", "abandon"]
"""`reclaim` undoes even a hand-off. It is for a target that was fenced off before any client reached it."""


class MoveStep(Record, frozen=True, tag="move"):
    move: Move
    step: Step


class Incoming(Record, frozen=True):
    record: Repository
    refs: File | None


class Arrive(Record, frozen=True, tag="arrive"):
    """Part of a frozen network. Its files are on a majority, under the arrival's stage."""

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
    | Hydrate
    | ConfigureRepository
    | DeleteRepository
    | JoinNetwork
    | LeaveNetwork
    | AddToPool
    | Repack
    | Rewrite
)
Command = RepositoryCommand | MoveStep | Arrive | RaiseLevel


class Entry(Record, frozen=True):
    at: int
    """The leader's clock, in seconds. It only dates things; nothing is ordered by it."""
    floor: int
    """No stage of this term with a lower serial can be proposed any more."""
    command: Command | None = None
    """None if the entry is there only to raise the floor."""
    request_id: str | None = None
    stage: Stage | None = None
    inline: dict[str, bytes] = {}  # noqa: RUF012 (msgspec copies it)
    """The contents, by digest, of files too small to be worth staging."""
