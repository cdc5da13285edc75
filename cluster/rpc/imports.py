"""What is said between daemons about imports and partial repositories."""

from millpond.cluster.rpc.messages import GitLimits, Held, Message, SetMessage, Storage
from millpond.cluster.state.records import File, ObjectFormat, Origin, Visibility

MOST_LEFT_OUT = 1000


class Chore(SetMessage, frozen=True, kw_only=True):
    """Long work. The first message with an id begins it, and each answers with how far it is."""

    chore: str
    stop: bool = False


class Download(Chore, frozen=True):
    """Fills an intake from an origin."""

    hold: str
    origin: Origin
    limits: GitLimits
    default_branch: str | None = None


class Sync(Chore, frozen=True):
    repository_id: int
    actor: str
    limits: GitLimits
    origin: Origin | None = None
    """In place of the repository's own. It has no filter."""


class Hydrate(Chore, frozen=True):
    repository_id: int


class CatchUp(Chore, frozen=True):
    """Like a sync, from the files of an intake."""

    repository_id: int
    actor: str
    holder: Storage
    intake: Held
    consignment: File
    visibility: Visibility
    """The one that its packs were made for."""
    pool_visibility: Visibility


class LeftOut(Message, frozen=True):
    """A ref that is not as the source has it."""

    ref: str
    reason: str


class Outcome(Message, frozen=True):
    created: int = 0
    updated: int = 0
    deleted: int = 0
    left_out: tuple[LeftOut, ...] = ()
    consignment: File | None = None
    object_format: ObjectFormat = "sha1"


class Headway(Message, frozen=True):
    step: str
    bytes_done: int
    items_done: int
    items_total: int
    outcome: Outcome | None
    """Set once it is done."""


class LoadRequest(SetMessage, frozen=True):
    """For the leader: answer when those of these blobs that are promised are stored."""

    repository_id: int
    oids: tuple[bytes, ...]
