"""The cluster's status, and upgrades."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from typing import Literal

from millpond.cluster.api.models.base import Response


class Storage(Response, frozen=True):
    name: str
    state: str
    """`online`, `offline`, `draining` or `drained`."""
    repositories: int
    bytes_used: int | None
    bytes_free: int | None
    zone: str | None
    low_on_disk: bool = False
    bytes_saved: int | None = None
    """What it would take in addition if nothing were shared."""
    version: str | None = None
    """It differs between builds. Null if the storage is offline, and this router has never heard from it."""
    format_level: int | None = None
    """The highest level that it can read."""


ProblemKind = Literal[
    "database",
    "no_majority",
    "no_leader",
    "offline",
    "stopped",
    "rolled_back",
    "replaced",
    "damaged",
    "behind",
    "diverged",
    "move_stuck",
    "too_few_copies",
    "too_few_storages",
    "low_disk",
]
WarningKind = Literal["database_restored", "kept_copy"]


class HealthProblem(Response, frozen=True):
    state: Literal["healthy", "degraded", "unavailable"]
    """The cluster's state is the worst of these. `healthy` marks a warning."""
    kind: str
    """Such as `offline` or `damaged`. Later releases may add kinds."""
    cause: str
    remedy: str | None

    @property
    def is_warning(self) -> bool:
        return self.state == "healthy"

    @property
    def text(self) -> str:
        return f"{self.cause}; {self.remedy}" if self.remedy else self.cause


class StorageSet(Response, frozen=True):
    id: int
    storages: list[str]
    leader: str | None
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int
    problem: str | None = None
    """What is wrong and what to do, one problem to a line. Null if it is healthy."""
    format_level: int | None = None
    """The level that its log has recorded. Null while no member responds."""


class Status(Response, frozen=True):
    version: str
    """The version of the router that responds. `format_level` is that router's too."""
    state: Literal["healthy", "degraded", "unavailable"]
    repositories: int
    storages: list[Storage]
    storage_sets: list[StorageSet]
    problem: str | None = None
    """The worst of `problems` that are not warnings, one to a line. Null if it is healthy."""
    problems: list[HealthProblem] = []
    format_level: int | None = None


class Router(Response, frozen=True):
    name: str
    """Its host and port. For a router that reports no version, the address that the nodes see."""
    version: str | None
    format_level: int


class Upgrade(Response, frozen=True):
    format_level: int
    """The highest level that the responding router can read."""
    routers: list[Router]
    waits_for: list[str]
    """What keeps a storage set below that level, or the upgrade from being finished."""
    older_routers_can_start: bool
