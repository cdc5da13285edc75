"""Intakes, imports and syncs."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from typing import Annotated, Self

import msgspec
from msgspec import Meta

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.api.models.repositories import Repository, SyncInterval
from millpond.cluster.api.models.rules import RefPatterns
from millpond.cluster.git.remotes import without_credentials
from millpond.cluster.state.records import NO_RULES, ObjectFormat, Origin, Role, Rules, Visibility

_Id = Annotated[int, Meta(ge=1, le=2**63 - 1)]
_Label = Annotated[str, Meta(pattern=r"^[!-~]+$", max_length=200)]
_ObjectId = Annotated[str, Meta(pattern=r"^[0-9a-f]{40}([0-9a-f]{24})?$")]


class Upload(Request, frozen=True):
    digest: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}$", max_length=64)]
    """Its SHA-256."""
    size: Annotated[int, Meta(ge=0, le=2**62)]


class BeginIntake(Request, frozen=True):
    path: str
    key: _Label | None = None
    """Identifies what is being uploaded, so that a repeat can be told from a clash of paths."""
    pool_origin: _Label | None = None
    """Names the pool that it borrows from, as `<cluster id>:<pool id>` if that is a cluster's."""
    beside: _Id | None = None
    """A repository that has some of the same files. The new one should be placed on its storages."""
    files: Annotated[list[Upload], Meta(max_length=1000)] = []
    """Files that the storages may have already."""
    catch_up: bool = False
    """If an earlier intake with this path and key made the repository, begin one that updates it."""


class Intake(Response, frozen=True):
    id: str | None
    """Null if there is nothing to do."""
    network: int | None = None
    """The network in this cluster whose pool has the given `pool_origin`."""
    present: list[str] = []
    """The digests of the files that need not be sent."""
    repository: Repository | None = None
    """What an earlier intake with this path and key made."""
    format_level: int = 1
    """The router's. From 3 on, an install can have `family` and `blocked`, and from 4 on the later fields."""


class OfferFiles(Request, frozen=True):
    files: Annotated[list[Upload], Meta(max_length=1000)]


class PresentFiles(Response, frozen=True):
    present: list[str]
    """The digests of the files that need not be sent."""


class InstallRepository(Request, frozen=True):
    path: str
    consignment: Upload
    """The intake's `RepositoryExport`: a JSON file that lists the default branch, the refs and the packs."""
    key: _Label | None = None
    visibility: Visibility = "private"
    object_format: ObjectFormat = "sha1"
    quota: Annotated[int, Meta(ge=1, le=2**62)] | None = None
    network: _Id | None = None
    """The id of an existing network to join."""
    pool_origin: _Label | None = None
    """Set to start a network, with the pool that `consignment` lists."""
    role: Role = "read-only"
    pool_visibility: Visibility = "public"
    """The visibility of the pool's files. A private pool has only private members."""
    grow_pool: bool = False
    """Add the pool packs that `consignment` lists to the pool of `network`."""
    origin: Origin | None = None
    """For a partial repository, as a capture gave it."""
    as_job: bool = False
    protected_refs: RefPatterns = []
    read_only: bool = False
    family: _Label | None = None
    """As a capture gave it, like `blocked`."""
    blocked: Annotated[list[_ObjectId], Meta(max_length=10_000)] = []
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    awaited_head: bytes | None = None
    sync_interval: SyncInterval | None = None
    sync_source: Origin | None = None
    is_restore: bool = False
    """A cluster has stored these objects before, so their faults are accepted whatever the setting."""
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES
    """As a capture gave them."""

    def for_the_record(self) -> Self:
        origin, source = (
            each and Origin(without_credentials(each.url), each.filter)
            for each in (self.origin, self.sync_source)
        )
        return msgspec.structs.replace(
            self, origin=origin, sync_source=source, rules=self.rules.without_secrets()
        )


class _Paths(Request, frozen=True):
    paths: list[str]


class InstallBatch(Request, frozen=True):
    """Small repositories outside any network, with all their files."""

    repositories: Annotated[list[InstallRepository], Meta(min_length=1, max_length=50)]
    contents: Annotated[list[bytes], Meta(max_length=4000)]
    """The bytes of each file, the consignments too."""

    def for_the_record(self) -> Request:
        return _Paths([each.path for each in self.repositories])


class InstalledBatch(Response, frozen=True):
    repositories: list[Repository | None]
    """In the order of the request. For a null, use an intake: that installs it, or says why not."""


class CatchUp(Request, frozen=True):
    repository: _Id
    consignment: Upload
    """A `RepositoryExport` with all of the source's refs, and the packs that the repository and pool lack."""
    visibility: Visibility = "private"
    """The visibility of the new packs. Private ones are refused if the repository has become public."""
    pool_visibility: Visibility = "private"


class Sync(Request, frozen=True):
    url: str | None = None
    """Where to fetch from. It becomes a partial repository's origin, or a mirror's. Any other needs it."""

    def for_the_record(self) -> Self:
        return msgspec.structs.replace(self, url=self.url and without_credentials(self.url))


class LeftOut(Response, frozen=True):
    """A ref that is not as the source has it."""

    ref: str
    reason: str


class Fault(Response, frozen=True):
    """Something that git's fsck finds in an object, and that `accept_faults` let in."""

    object: str
    fault: str
    """Git's id for it, such as `treeNotSorted`."""
    detail: str


class Imported(Repository, frozen=True):
    left_out: list[LeftOut] = []
    faults: list[Fault] = []
    notes: list[str] = []
    """What else the source has that was not brought, such as LFS objects."""


class Synced(Response, frozen=True, omit_defaults=True):
    """The numbers are of refs. `faults` and `notes` are there only if they have something."""

    created: int
    updated: int
    deleted: int
    left_out: list[LeftOut]
    """The first thousand."""
    faults: list[Fault] = []
    notes: list[str] = []
