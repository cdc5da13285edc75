"""The JSON bodies of the admin API. The router and the Python client both use these types."""

from typing import Generic, Literal, TypeVar

import msgspec

from millpond.cluster.state.records import ObjectFormat, Role, Visibility

PREFIX = "/api/v1"

T = TypeVar("T")


class Request(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class Answer(msgspec.Struct, frozen=True):
    """Unknown fields are ignored, so that a client keeps working against later releases."""


class Page(Answer, Generic[T], frozen=True):
    items: list[T]
    next: str | None = None


class CreateRepository(Request, frozen=True):
    path: str
    visibility: Visibility = "private"
    default_branch: str = "main"
    object_format: ObjectFormat = "sha1"


class ForkRepository(Request, frozen=True):
    path: str
    visibility: Visibility | None = None


class UpdateRepository(Request, frozen=True):
    path: str | None = None
    visibility: Visibility | None = None
    default_branch: str | None = None


class JoinNetwork(Request, frozen=True):
    member: int | str | None = None
    """An id or a path. A member that only changes its role can leave it out."""
    role: Role = "read-only"


class Optimize(Request, frozen=True):
    prune: bool = False


class Action(Answer, frozen=True):
    action: str
    target: Literal["repository", "pool"]
    reason: str


class Optimized(Answer, frozen=True):
    actions: list[Action]
    bytes_before: int
    bytes_after: int


class Member(Answer, frozen=True):
    id: int
    path: str
    role: Role
    visibility: Visibility
    bytes: int
    """Of its own, beside the pool's."""


class Members(Answer, frozen=True):
    """One page of a network's members, and figures for the whole network on each of its storages."""

    items: list[Member]
    next: str | None
    id: int
    pool_bytes: int
    bytes_stored: int
    bytes_saved: int


class Network(Answer, frozen=True):
    id: int
    role: Role


class Repository(Answer, frozen=True):
    id: int
    path: str
    visibility: Visibility
    default_branch: str
    object_format: ObjectFormat
    generation: int | None
    """Null only in a list, while the repository's storages cannot answer."""
    storages: list[str]
    network: Network | None


class PoolReplica(Answer, frozen=True):
    generation: int
    checksum: str
    relative_path: str


class Replica(Answer, frozen=True):
    storage: str
    state: Literal["current", "behind", "damaged", "offline"]
    generation: int | None
    checksum: str | None
    relative_path: str | None
    pool: PoolReplica | None


class Storage(Answer, frozen=True):
    name: str
    state: str
    """`online` or `offline`."""
    repositories: int
    bytes_used: int | None
    bytes_free: int | None
    zone: str | None


class StorageSet(Answer, frozen=True):
    id: int
    storages: list[str]
    leader: str | None
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int


class Status(Answer, frozen=True):
    version: str
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int
    storages: list[Storage]
    storage_sets: list[StorageSet]
