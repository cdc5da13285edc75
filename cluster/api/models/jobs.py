"""Jobs, and the moves, rebalancing and verification that run as jobs."""

from datetime import datetime
from typing import Any, Literal

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.errors import ErrorDetail


class Move(Request, frozen=True):
    storages: list[str]
    detach: bool = False


class Rebalance(Request, frozen=True):
    dry_run: bool = False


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
    """The same as `source` for a move to a parallel set, which copies nothing."""
    source_set: int | None = None
    target_set: int | None = None
    """Null for a storage set that has yet to be made."""


class StorageUse(Response, frozen=True):
    name: str
    bytes_before: int
    bytes_after: int


class Plan(Response, frozen=True):
    moves: list[PlannedMove]
    bytes: int
    storages: list[StorageUse]
