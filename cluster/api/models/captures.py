"""Captures, from which backups are taken."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from millpond.cluster.api.models.base import Response
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import NO_RULES, File, ObjectFormat, Origin, Role, Rules, Visibility


class Identity(Response, frozen=True):
    cluster_id: str
    takes_batches: bool = False
    """Whether this router can install a batch of small repositories in one request."""


class CapturedPool(Response, frozen=True):
    id: int
    objects: Objects
    visibility: Visibility = "public"


class CapturedRepository(Response, frozen=True):
    id: int
    path: str
    visibility: Visibility
    object_format: ObjectFormat
    generation: int
    quota: int | None
    role: Role | None
    head: bytes
    """The full name of the default branch."""
    refs: File
    """In the format of Git's packed-refs."""
    objects: Objects
    origin: Origin | None = None
    protected_refs: list[str] = []
    read_only: bool = False
    family: str | None = None
    """The same in all the repositories that got packs from each other by forking."""
    blocked: list[str] = []
    """The ids of the objects that were purged from it."""
    format_level: int = 1
    """Its storage set's. Below 3, a repository has no `family` even if it has relatives."""
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    """It is partial and has had `accept_faults`, which covers the blobs that are still to be loaded."""
    awaited_head: bytes | None = None
    """The full name of a default branch that was chosen at the start, and need not exist yet."""
    sync_interval: int | None = None
    sync_source: Origin | None = None
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES


class Capture(Response, frozen=True):
    """A network or a lone repository at one moment. Its files stay until it has been idle for 10 minutes."""

    id: str
    pool: CapturedPool | None
    repositories: list[CapturedRepository]
