"""A network's members, and housekeeping."""

from typing import Literal

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.state.records import Role, Visibility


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
