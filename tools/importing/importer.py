"""Imports the repositories of one source network, or catches them up. Each step can be repeated."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain

from millpond.client import Client
from millpond.cluster.api import models, paths
from millpond.cluster.errors import (
    Conflict,
    Forbidden,
    InvalidRequest,
    MillpondError,
    NotFound,
    Unauthenticated,
)
from millpond.cluster.state.records import Visibility
from millpond.cluster.version import MIRROR_LEVEL
from millpond.node.git.fsck import Fault
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.storage import disk
from millpond.tools.formatting import printable
from millpond.tools.importing import faults
from millpond.tools.importing.faults import NotAccepted
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.inventory import ClusterInventory, StoredRepository
from millpond.tools.importing.lfs_upload import LfsUpload
from millpond.tools.importing.object_dirs import Broken
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.refs import Refs, tips_in
from millpond.tools.importing.report import ImportedRepository, Report, State
from millpond.tools.importing.source import ImportSource, RepositoryContents, RepositorySpec
from millpond.tools.importing.upload import RepositoryUpload, require_accepts_faults
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import StartOver, with_retries
from millpond.tools.upload import (
    FileOwners,
    files_to_offer,
    with_family_and_blocks,
    with_lfs_setting,
    with_rules,
)


@contextmanager
def reading_source() -> Iterator[None]:
    """Turn an OSError into Broken: an unreadable file fails its repository, and not the whole import."""
    try:
        yield
    except OSError as error:
        raise Broken(f"{error.filename}: {error.strerror}" if error.filename else str(error)) from None


@dataclass(frozen=True)
class Importer:
    """What all the networks of one import share. A repository's failure goes into `report`."""

    client: Client
    report: Report
    meter: ProgressMeter
    checks_packs: bool
    """Only a dry run can do without."""
    owners: FileOwners = field(default_factory=FileOwners)

    def import_network(self, source: ImportSource, scratch: Scratch) -> None:
        with closing(ClusterInventory(self.client, scratch)) as inventory:
            network = _NetworkImport(self, source, scratch, inventory)
            for spec in source.specs:
                self.meter.step = spec.path
                try:
                    self.report.repositories.append(with_retries(partial(network.import_repository, spec)))
                except (Unauthenticated, Forbidden):
                    raise
                except MillpondError as error:
                    # With the router gone, every other repository would fail in turn.
                    self.client.identity()
                    is_same_name = spec.source.removesuffix(".git") == spec.path
                    self.report.fail(spec.path if is_same_name else f"{spec.path} ({spec.source})", error)
                self.meter.done += 1
        self.report.notes += map(printable, source.notes)
        self.report.bytes_sent = self.meter.bytes


@dataclass
class _Pool:
    """The cluster's pool that corresponds to the source's."""

    id: int | None
    """None until the first member's import creates it."""
    visibility: Visibility
    stored: Haves
    haves: Haves = field(init=False)
    """`stored` and `additions`."""
    additions: PackSet | None = None
    """The packs still to be sent. None until they are worked out."""
    accepts_faults: bool = False
    """Whether `additions` were worked out for a member that does. The member that brings them decides."""
    faults: tuple[Fault, ...] = ()
    """Those that this run has sent."""

    def __post_init__(self) -> None:
        self.haves = self.stored

    def suits(self, accept_faults: bool) -> bool:
        """Whether `additions` are what a member with this setting would bring."""
        if self.additions is None:
            return False
        return self.accepts_faults if accept_faults else not self.additions.faults

    def note_sent(self) -> None:
        self.faults += self.additions.faults if self.additions else ()
        self.stored, self.additions = self.haves, PackSet()


@dataclass(frozen=True)
class _Outcome:
    """What an install or a catch-up did, or in a dry run would do."""

    state: State
    lfs: LfsUpload
    faults: Sequence[Fault | models.Fault] = ()
    left_out: Sequence[models.LeftOut] = ()


def _faults_with(own: PackSet, pool: _Pool | None) -> tuple[Fault, ...]:
    """Every member has what its pool has."""
    if pool is None:
        return own.faults
    return (*own.faults, *pool.faults, *(pool.additions.faults if pool.additions else ()))


class _NetworkImport:
    """The import of one network.

    `_pool` and the inventory cache what the cluster has. Both are dropped when a step finds them out of date,
    so that its retry asks again.
    """

    def __init__(
        self, importer: Importer, source: ImportSource, scratch: Scratch, inventory: ClusterInventory
    ) -> None:
        self._client = importer.client
        self._meter = importer.meter
        self._owners = importer.owners
        self._source = source
        self._scratch = scratch
        self._inventory = inventory
        self._dry_run = importer.report.dry_run
        self._checks_packs = importer.checks_packs
        self._pool: _Pool | None = None
        self._asked_again: set[RepositorySpec] = set()

    def import_repository(self, spec: RepositorySpec) -> ImportedRepository:
        paths.parse(spec.path)
        with reading_source(), self._scratch.subfolder() as scratch:
            existing = self._find_existing(spec)
            contents = self._source.contents(spec, scratch)
            pool = self._pool_for(spec, existing)
            try:
                if existing:
                    outcome = self._catch_up(spec, contents, pool, existing)
                else:
                    outcome = self._install(spec, contents, pool)
            except NotAccepted as refusal:
                raise refusal.with_advice(spec.path if existing else None) from None
            except (StartOver, NotFound):
                self._forget_the_cluster()
                raise
            except InvalidRequest as error:
                if pool is None or pool.id is None or spec in self._asked_again:
                    raise
                # The pool may have been pruned of objects that were left out because it had them.
                self._asked_again.add(spec)
                self._forget_the_cluster()
                raise StartOver(str(error)) from None
        return ImportedRepository(
            path=spec.path,
            source=printable(spec.source),
            state=outcome.state,
            refs=len(contents.refs.tips),
            pool=self._source.pool_origin if pool else None,
            left_out=[*contents.refs.left_out, *outcome.left_out],
            notes=[
                printable(note)
                for note in (*(() if existing else spec.notes), *contents.notes, *outcome.lfs.notes)
            ],
            faults=faults.for_result(outcome.faults),
            missing_lfs_objects=outcome.lfs.left_out,
        )

    def _forget_the_cluster(self) -> None:
        self._pool = None
        self._inventory.close()

    def _find_existing(self, spec: RepositorySpec) -> StoredRepository | None:
        """The repository that an earlier run made from this source, if there is one."""
        try:
            self._client.get_repository(spec.path)
        except NotFound:
            return None
        try:
            intake = self._client.begin_intake(models.BeginIntake(spec.path, spec.key))
        except Conflict as error:
            raise Conflict(f"{error}, and did not come from this source; it was left as it is") from None
        if intake.repository is None:
            raise StartOver(f"{spec.path} has just been deleted")
        return self._inventory.of(intake.repository.id)

    def _pool_for(self, spec: RepositorySpec, existing: StoredRepository | None) -> _Pool | None:
        """None for a repository that does not, or may not, share the source's pool."""
        if self._source.pool_origin is None or (existing and existing.pool is None):
            return None
        pool = self._pool = self._pool or self._find_pool(spec, existing)
        if existing and existing.pool:
            return pool if existing.pool.id == pool.id else None
        return None if (spec.visibility, pool.visibility) == ("public", "private") else pool

    def _find_pool(self, spec: RepositorySpec, existing: StoredRepository | None) -> _Pool:
        probe = models.BeginIntake(spec.path, spec.key, self._source.pool_origin, catch_up=True)
        intake = self._client.begin_intake(probe)
        with suppress(MillpondError):
            self._client.release_intake(intake)
        if intake.network is None:
            return _Pool(None, self._source.pool_visibility, Haves(spec.object_format))
        if not (existing and existing.pool and existing.pool.id == intake.network):
            existing = self._member_of(intake.network)
        if existing is None or existing.pool is None or existing.pool.id != intake.network:
            raise StartOver(f"network {intake.network} has just changed")
        return _Pool(intake.network, existing.pool.visibility, Haves(spec.object_format, existing.pooled))

    def _member_of(self, network: int) -> StoredRepository | None:
        # A pool gets its id just after its first member does, so the whole list is seldom needed.
        pages = (
            self._client.list_repositories(after=after, page_size=1000) for after in (max(network - 50, 0), 0)
        )
        members = (each for each in chain.from_iterable(pages) if each.network and each.network.id == network)
        return next((self._inventory.of(each.id) for each in members), None)

    def _may_grow(self, pool: _Pool) -> bool:
        return (self._source.pool_visibility, pool.visibility) != ("private", "public")

    def _pool_additions(self, pool: _Pool | None, accept_faults: bool) -> PackSet | None:
        if pool is None or not self._checks_packs or not self._may_grow(pool):
            return None
        if pool.additions is None or not pool.suits(accept_faults):
            pool.additions = self._source.pool_objects(pool.stored, accept_faults)
            pool.haves, pool.accepts_faults = pool.stored.plus(pool.additions), accept_faults
        return pool.additions if pool.additions.objects.packs or pool.id is None else None

    def _own_packs(
        self,
        contents: RepositoryContents,
        pool: _Pool | None,
        visibility: Visibility,
        haves: Haves,
        accept_faults: bool,
    ) -> PackSet:
        """The repository's own packs.

        Unreachable objects are included only if it shares objects in the cluster as it does in the source.
        """
        shares_as_in_source = self._may_grow(pool) if pool else self._source.pool_origin is None
        if shares_as_in_source and contents.may_include_unreachable(visibility):
            return contents.all_objects(haves, accept_faults)
        return contents.reachable(haves, accept_faults)

    def _install(self, spec: RepositorySpec, contents: RepositoryContents, pool: _Pool | None) -> _Outcome:
        if self._source.pool_origin and pool is None:
            contents.notes.append("it is public and the pool is private, so it is self-contained")
        if not self._checks_packs:
            return _Outcome("imported", contents.lfs_objects(None, spec.visibility, _needed_by(spec)))
        additions = self._pool_additions(pool, spec.accept_faults)
        haves = pool.haves if pool else Haves(spec.object_format)
        own = self._own_packs(contents, pool, spec.visibility, haves, spec.accept_faults)
        lfs = contents.lfs_objects(haves.plus(own), spec.visibility, _needed_by(spec))
        outcome = _Outcome("imported", lfs, _faults_with(own, pool))
        if self._dry_run:
            return outcome
        files = files_to_offer(own.objects.files)
        pool_origin = self._source.pool_origin if pool else None
        intake = self._client.begin_intake(
            models.BeginIntake(
                spec.path, spec.key, pool_origin, beside=self._owners.of_any(files, spec.family), files=files
            )
        )
        if intake.repository or intake.network != (pool.id if pool else None):
            raise StartOver("another import of the same source is under way")
        if spec.accept_faults or spec.accepts_promised_faults:
            require_accepts_faults(self._client, intake)
        with RepositoryUpload(contents.refs, own, lfs, additions).send(
            self._client, intake, self._meter
        ) as export_file:
            request = models.InstallRepository(
                spec.path,
                export_file,
                spec.key,
                visibility=spec.visibility,
                object_format=spec.object_format,
                quota=spec.quota,
                network=intake.network,
                pool_origin=pool_origin if intake.network is None else None,
                role=spec.role,
                pool_visibility=self._source.pool_visibility,
                grow_pool=additions is not None and intake.network is not None,
                origin=spec.origin,
                protected_refs=list(spec.protected_refs),
                read_only=spec.read_only,
                accept_faults=spec.accept_faults,
                accepts_promised_faults=spec.accepts_promised_faults,
                awaited_head=spec.awaited_head if intake.format_level >= MIRROR_LEVEL else None,
            )
            request = with_family_and_blocks(request, intake, spec.family, spec.blocked)
            request = with_lfs_setting(request, intake, spec.require_lfs_objects)
            request = with_rules(request, intake, spec.rules)
            made = self._client.install_repository(intake, request)
        self._owners.note(files, made.id, spec.family)
        if pool and made.network:
            pool.id = made.network.id
            pool.note_sent()
        return outcome

    def _catch_up(
        self,
        spec: RepositorySpec,
        contents: RepositoryContents,
        pool: _Pool | None,
        existing: StoredRepository,
    ) -> _Outcome:
        record, refs = existing.record, contents.refs
        if record.object_format != spec.object_format:
            raise Conflict(f"it uses {record.object_format} here, and {spec.object_format} in the source")
        try:
            additions = self._pool_additions(pool, record.accept_faults)
            pooled = pool.haves if pool else Haves(spec.object_format, existing.pooled)
        except NotAccepted as refusal:
            # Its own refs may not reach those faults, and then it can do without the pool's new objects.
            assert pool is not None
            contents.notes.append(f"left out what its pool has gained, which needs accept_faults: {refusal}")
            additions, pooled, pool = None, pool.stored, None
        haves = pooled.plus(existing.own)
        refs, has_changed = _refs_to_send(refs, existing, haves)
        before, is_needed = (
            Haves(spec.object_format, existing.pooled + existing.own),
            _needed_by(spec, existing),
        )
        if has_changed:
            contents.require_may_update(existing, before)
            if not self._checks_packs:
                return _Outcome("updated", contents.lfs_objects(None, record.visibility, is_needed))
        own = PackSet()
        if has_changed and pool is None and existing.pool:
            own = contents.reachable(haves, record.accept_faults)
        elif has_changed:
            own = self._own_packs(contents, pool, record.visibility, haves, record.accept_faults)
        grows_pool = additions and (has_changed or not record.read_only)
        stored = haves.plus(own) if has_changed or grows_pool else before
        lfs = contents.lfs_objects(stored, record.visibility, is_needed)
        if lfs.files and not has_changed:
            contents.require_may_update(existing, before)
        if not (has_changed or grows_pool or lfs.files):
            return _Outcome("unchanged", lfs)
        found = _faults_with(own, pool)
        if self._dry_run:
            return _Outcome("updated" if has_changed or lfs.files else "unchanged", lfs, found)
        files = files_to_offer(own.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(spec.path, spec.key, files=files, catch_up=True)
        )
        with RepositoryUpload(refs, own, lfs, additions).send(
            self._client, intake, self._meter
        ) as export_file:
            synced = self._finish_catch_up(intake, export_file, existing)
        if pool and additions:
            pool.note_sent()
        has_new_head = record.objects.tracking is None or record.objects.tracking.head != refs.head
        is_updated = synced.created or synced.updated or synced.deleted or has_new_head or additions
        state: State = "updated" if is_updated or own.objects.packs or lfs.files else "unchanged"
        return _Outcome(state, lfs, [*found, *synced.faults], synced.left_out)

    def _finish_catch_up(
        self, intake: models.Intake, export_file: models.Upload, existing: StoredRepository
    ) -> models.Synced:
        record = existing.record
        current = self._client.get_repository(record.id)
        # Otherwise the pool's new packs would go to whichever pool the repository has by now.
        if (current.network and current.network.id) != (existing.pool and existing.pool.id):
            raise StartOver(f"{record.path} has just changed networks")
        request = models.CatchUp(record.id, export_file, record.visibility, self._source.pool_visibility)
        try:
            return self._client.catch_up(intake, request)
        except Forbidden:
            # Unless the repository is read-only, the token was refused, and that ends the import.
            if not current.read_only:
                raise
            raise Conflict(
                f"it is read-only here; to catch up, run `millpond repo update {record.path} --writable`"
            ) from None


def _needed_by(spec: RepositorySpec, existing: StoredRepository | None = None) -> Callable[[Pointer], bool]:
    """Whether the copy lacks an LFS object, and may store it."""
    blocked = frozenset(existing.record.blocked if existing else spec.blocked)
    listed = cache(existing.lfs_objects) if existing else frozenset[Pointer]
    return lambda pointer: pointer.oid not in blocked and pointer not in listed()


def _refs_to_send(refs: Refs, existing: StoredRepository, haves: Haves) -> tuple[Refs, bool]:
    """The refs to send, and whether they changed since the last import.

    A ref that has become broken in the source keeps its last value, and does not count as deleted.
    """
    tracking = existing.record.objects.tracking
    if tracking is None:
        return refs, True
    if tracking.refs == disk.identify(refs.packed()):
        return refs, tracking.head != refs.head
    last = tips_in(existing.read(tracking.refs))
    refs = replace(
        refs,
        tips=refs.tips | {name: last[name] for name in refs.unstored if name in last and last[name] in haves},
    )
    return refs, (tracking.head, last) != (refs.head, refs.tips)
