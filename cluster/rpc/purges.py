"""The calls by which a router purges objects, and lists and lifts their blocks."""

from collections.abc import Iterable

from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import Message, Nothing, SetMessage
from millpond.cluster.state.records import ObjectFormat

DIGITS: dict[ObjectFormat, int] = {"sha1": 40, "sha256": 64}


def require_format(oids: Iterable[str], object_format: ObjectFormat) -> None:
    digits = DIGITS[object_format]
    if odd := next((oid for oid in oids if len(oid) != digits), None):
        lfs = ", and names no LFS object there" if len(odd) == DIGITS["sha256"] else ""
        raise InvalidRequest(f"{odd} is not an id in {object_format}, which has {digits} hex digits{lfs}")


class Reached(Conflict):
    """A ref has come to reach one of the objects since the survey, so the set has removed nothing."""

    code = "reached"


class RelativesRequest(SetMessage, frozen=True):
    """Names some repositories and families. It stands for all in the set that are related to those."""

    repository_ids: tuple[int, ...]
    families: tuple[str, ...]


class Relative(Message, frozen=True):
    id: int
    path: str | None
    """None for a pool."""
    family: str | None


class Relatives(Message, frozen=True):
    records: tuple[Relative, ...]


class ObjectsRequest(RelativesRequest, frozen=True):
    objects: tuple[str, ...]
    wants_implied: bool = False


class Holder(Message, frozen=True):
    """A repository with refs that reach some of the objects."""

    id: int
    path: str
    refs: tuple[str, ...]
    """The first few, made printable."""
    ref_count: int


class Survey(Message, frozen=True):
    holders: tuple[Holder, ...]
    known: frozenset[str]
    """Those of the objects that some record stores, was promised, or has blocked."""
    is_purged: bool
    """Every record has blocked all of the objects, and has none of them."""
    implied: frozenset[str] = frozenset()
    """If asked for: the LFS objects that named pointers stand for, and the pointers to named LFS objects."""
    object_format: ObjectFormat | None = None


class EraseRequest(Message, frozen=True):
    objects: tuple[str, ...]


class Erased(Message, frozen=True):
    """Where a node still has some of the objects, or may have, after it has deleted all that it can."""

    in_use: tuple[str, ...]
    """Files and folders that go when the work which uses them ends."""
    repositories: tuple[str, ...]
    """Those that have their own copies, and were not purged."""
    moved: tuple[str, ...]
    """Repositories whose old copies are kept until their new replicas are whole."""
    sets: dict[int, str]
    """The storage sets whose journals could not be compacted, and why."""
    fenced: tuple[str, ...]
    """Folders that the node never reads or changes."""
    routers: tuple[str, ...] = ()
    """Those that have not said that they dropped their copies of outdated responses."""


class Blocks(Message, frozen=True):
    paths: dict[str, tuple[str, ...]]
    """By object, the repositories in which it is blocked."""


class UnblockRequest(SetMessage, frozen=True):
    object: str


RELATIVES = Call("/v1/purge/relatives", RelativesRequest, Relatives)
SURVEY = Call("/v1/purge/survey", ObjectsRequest, Survey)
PURGE = Call("/v1/purge", ObjectsRequest, Nothing)
ERASE = Call("/v1/purge/erase", EraseRequest, Erased)
BLOCKS = Call("/v1/blocks", SetMessage, Blocks)
UNBLOCK = Call("/v1/blocks/lift", UnblockRequest, Nothing)
