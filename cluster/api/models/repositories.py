"""Repositories, their settings and their replicas."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from datetime import datetime
from typing import Annotated, Literal, Self

import msgspec
from msgspec import UNSET, Meta, UnsetType

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.api.models.rules import CurrentPushRules, PreReceive, PushRules, RefPatterns
from millpond.cluster.git.remotes import without_credentials
from millpond.cluster.state.records import ObjectFormat, Role, Visibility

SyncInterval = Annotated[int, Meta(ge=1, le=366 * 24 * 3600)]


class CreateRepository(Request, frozen=True):
    path: str
    visibility: Visibility = "private"
    default_branch: str | UnsetType = UNSET
    """By default `main`, or that of the origin."""
    object_format: ObjectFormat | UnsetType = UNSET
    """By default `sha1`, or that of the origin."""
    import_url: str | None = None
    """An http or https URL to import from. It may have a user name and a password."""
    filter: str | None = None
    """Makes the import partial: `blob:none`, or such as `blob:limit=1m`."""
    accept_faults: bool = False
    """Store malformed objects that git can still read, such as an unsorted tree. It needs admin access."""
    sync_interval: SyncInterval | None = None
    """Makes the import a mirror, which is synced about once in this many seconds."""

    def for_the_record(self) -> Self:
        url = self.import_url
        return msgspec.structs.replace(self, import_url=url and without_credentials(url))


class ForkRepository(Request, frozen=True):
    path: str
    visibility: Visibility | None = None


class UpdateRepository(Request, frozen=True):
    path: str | None = None
    visibility: Visibility | None = None
    default_branch: str | None = None
    quota: Annotated[int, Meta(ge=1, le=2**62)] | UnsetType | None = UNSET
    """In bytes. Null removes the quota."""
    protected_refs: RefPatterns | None = None
    """Patterns such as `main` or `refs/tags/v*`. Those refs cannot be deleted, and only move forward."""
    read_only: bool | None = None
    accept_faults: bool | None = None
    sync_interval: SyncInterval | UnsetType | None = UNSET
    """In seconds. Null stops the syncs."""
    sync_url: str | UnsetType | None = UNSET
    """Where to sync from, with any credentials. Null forgets it, and stops the syncs."""
    require_lfs_objects: bool | None = None
    """Refuse a push that brings a pointer to a Git LFS object which the repository does not have."""
    hidden_refs: RefPatterns | None = None
    """Patterns of the refs that only its admin sees or changes, through the API."""
    reserved_refs: RefPatterns | None = None
    """Patterns of the refs that every reader sees, and that only its admin changes, through the API."""
    push_rules: PushRules | UnsetType | None = UNSET
    """They replace all that it had. Null removes them."""

    def for_the_record(self) -> Self:
        url = self.sync_url
        return (
            msgspec.structs.replace(self, sync_url=without_credentials(url)) if isinstance(url, str) else self
        )


class Network(Response, frozen=True):
    id: int
    role: Role


class Partial(Response, frozen=True):
    origin: str
    """The URL that blobs are loaded from."""
    filter: str


class Mirror(Response, frozen=True):
    """Where a repository syncs from, and how that last went."""

    origin: str
    next_sync_at: datetime | None = None
    last_sync_at: datetime | None = None
    last_success_at: datetime | None = None
    last_error: str | None = None
    """Null if the last sync succeeded."""
    failures: int = 0
    """How many syncs in a row have failed."""
    refs_left_out: int = 0
    """By the last sync that succeeded."""
    notes: list[str] = []
    """From the last sync that had any: what it did not bring, and the faults that it accepted."""


class RepositoryBase(Response, frozen=True, kw_only=True):
    """The keyword-only fields of `Repository`. As positional ones they would shift those of `Imported`."""

    accept_faults: bool = False
    sync_interval: int | None = None
    mirror: Mirror | None = None
    require_lfs_objects: bool = False
    lfs_size: int | None = None
    """The bytes of its own Git LFS objects, without its pool's. Null when `generation` is."""
    lfs_objects: int | None = None
    storage_set: int | None = None
    """The id of its storage set. An older router does not give it."""
    hidden_refs: list[str] = []
    """Empty for anyone but its admin, like `pre_receive`."""
    reserved_refs: list[str] = []
    push_rules: CurrentPushRules = msgspec.field(default_factory=CurrentPushRules)
    pre_receive: PreReceive | None = None


class Repository(RepositoryBase, frozen=True):
    id: int
    path: str
    visibility: Visibility
    default_branch: str
    object_format: ObjectFormat
    generation: int | None
    """Null only in a list, while the repository's storages cannot be reached."""
    storages: list[str]
    network: Network | None
    quota: int | None = None
    partial: Partial | None = None
    protected_refs: list[str] = []
    read_only: bool = False


class PoolReplica(Response, frozen=True):
    generation: int
    checksum: str
    relative_path: str


class Replica(Response, frozen=True):
    storage: str
    state: Literal["current", "behind", "damaged", "offline"]
    generation: int | None
    checksum: str | None
    relative_path: str | None
    pool: PoolReplica | None
    problem: str | None = None
    """Why it is not current, and what to do."""
