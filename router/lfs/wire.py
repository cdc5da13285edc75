"""The JSON of the Git LFS protocol: what clients send, and what they get. Pure."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

import msgspec

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.rpc import lfs
from millpond.cluster.state.records import File

MEDIA_TYPE = "application/vnd.git-lfs+json"
MAX_OBJECTS = 1000
MAX_LOCKS = 1000

_OID = re.compile(r"[0-9a-f]{64}")
_MAX_PATH = 4096

T = TypeVar("T")


class Unprocessable(InvalidRequest):
    """Never for a PUT: git-lfs takes this status for a wrong Content-Type, and pushes all the same."""

    code, status = "unprocessable", 422


class Object(msgspec.Struct, frozen=True):
    """Unchecked, since a fault in one object is reported beside the answers for the others."""

    oid: Any = None
    size: Any = None

    def checked(self) -> File:
        if not isinstance(self.oid, str) or not _OID.fullmatch(self.oid):
            raise Unprocessable("an LFS object's oid is its SHA-256, in 64 lower-case hex digits")
        if type(self.size) is not int or not 0 <= self.size < 2**62:
            raise Unprocessable("an LFS object's size is a number of bytes")
        return File(self.oid, self.size)


class Batch(msgspec.Struct, frozen=True):
    operation: str
    objects: list[Object]
    transfers: list[str] | None = None
    hash_algo: str | None = None

    def __post_init__(self) -> None:
        if self.operation not in ("upload", "download"):
            raise ValueError(f"the operation is upload or download, not {quoted(self.operation)}")
        if self.transfers and "basic" not in self.transfers:
            raise ValueError("only the basic transfer is served")
        if len(self.objects) > MAX_OBJECTS:
            raise TooLarge(f"a batch may have at most {MAX_OBJECTS:,} objects (lfs.transfer.batchSize)")


class CreateLock(msgspec.Struct, frozen=True):
    path: str

    def __post_init__(self) -> None:
        if not 0 < len(self.path.encode()) <= _MAX_PATH or "\0" in self.path:
            raise ValueError(f"a lock's path has 1 to {_MAX_PATH:,} bytes, and no NUL")
        if {"", ".", ".."} & set(self.path.split("/")):
            raise ValueError(f"{quoted(self.path)} is not the path of a file from the top of the repository")


class Page(msgspec.Struct, frozen=True):
    cursor: str | None = None
    limit: Annotated[int, msgspec.Meta(ge=0)] | None = None

    @property
    def size(self) -> int:
        return min(self.limit or MAX_LOCKS, MAX_LOCKS)


class ListLocks(Page, frozen=True):
    path: str | None = None
    id: str | None = None


class Unlock(msgspec.Struct, frozen=True):
    force: bool | None = None


def decode(data: bytes, kind: type[T]) -> T:
    """Fields that it does not know, such as `ref`, are ignored."""
    try:
        return msgspec.json.decode(data or b"{}", type=kind)
    except msgspec.ValidationError as error:
        raise Unprocessable(f"the request is not valid: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidRequest(f"the request is not JSON: {error}") from None


def in_url(oid: str, size: str = "0") -> File:
    try:
        return Object(oid, int(size) if re.fullmatch(r"[0-9]{1,19}", size) else None).checked()
    except Unprocessable as error:
        raise InvalidRequest(str(error)) from None


def from_query(query: dict[str, str], kind: type[T]) -> T:
    try:
        return msgspec.convert({name: value for name, value in query.items() if value}, kind, strict=False)
    except ValueError as error:
        raise Unprocessable(f"the query is not valid: {error}") from None


class Action(msgspec.Struct, frozen=True, omit_defaults=True):
    href: str
    header: dict[str, str] | None = None
    expires_in: int | None = None


class ObjectError(msgspec.Struct, frozen=True):
    code: int
    message: str


class Answer(msgspec.Struct, frozen=True, omit_defaults=True):
    """With neither `actions` nor `error`, the repository has the object already."""

    oid: str
    size: int
    authenticated: bool = False
    actions: dict[str, Action] | None = None
    error: ObjectError | None = None

    @classmethod
    def refusing(cls, asked: Object, code: int, message: str) -> "Answer":
        size = asked.size if type(asked.size) is int and abs(asked.size) < 2**63 else 0
        return cls(
            asked.oid[:200] if isinstance(asked.oid, str) else "", size, error=ObjectError(code, message)
        )


def shown(lock: lfs.Lock) -> dict[str, object]:
    at = datetime.fromtimestamp(lock.at, UTC)
    return {"id": lock.id, "path": lock.path, "locked_at": at, "owner": {"name": lock.owner}}
