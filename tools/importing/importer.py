"""Brings the repositories of one source network in, or up to date. Each step can be repeated."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from millpond.client import Client
from millpond.cluster.api import models, paths
from millpond.cluster.errors import Conflict, Forbidden, MillpondError, NotFound, Unauthenticated
from millpond.cluster.state.records import Visibility
from millpond.node.storage import disk
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import StartOver, persist
from millpond.tools.backup.upload import Owners, offer
from millpond.tools.formatting import printable
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.inventory import ClusterInventory, StoredRepository
from millpond.tools.importing.object_dirs import Broken
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.refs import Refs, tips_in
from millpond.tools.importing.report import ImportedRepository, Report, State
from millpond.tools.importing.source import Contents, ImportSource, RepositorySpec
from millpond.tools.importing.upload import RepositoryUpload


@contextmanager
def reading() -> Iterator[None]:
    """A file that cannot be read is a fault of its repository, and no reason to end the run."""
    try:
        yield
    except OSError as error:
        raise Broken(f"{error.filename}: {error.strerror}" if error.filename else str(error)) from None


@dataclass(frozen=True)
class Importer:
    client: Client
    report: Report
    meter: ProgressMeter
    owners: Owners = field(default_factory=Owners)

    def bring_in(self, source: ImportSource, scratch: Scratch) -> None:
        with closing(ClusterInventory(self.client, scratch)) as inventory:
            network = _Network(self, source, scratch, inventory)
            for spec in source.specs:
                self.meter.step = spec.path
                try:
                    self.report.repositories.append(persist(partial(network.bring_in, spec)))
                except (Unauthenticated, Forbidden):
                    raise
                except MillpondError as error:
                    # With the router gone, every other repository would fail in turn.
                    self.client.identity()
                    is_plain = spec.source.removesuffix(".git") == spec.path
                    self.report.fail(spec.path if is_plain else f"{spec.path} ({spec.source})", error)
                self.meter.done += 1
        self.report.notes += map(printable, source.notes)
        self.report.bytes_sent = self.meter.bytes


@dataclass
class _Pool:
    """The one here that stands for the source's."""

    id: int | None
    """None until the first member brings it."""
    visibility: Visibility
    held: Haves
    growth: PackSet | None = None
    """Once it has been worked out: what has yet to be sent. `held` has it already."""


class _Network:
    def __init__(
        self, importer: Importer, source: ImportSource, scratch: Scratch, inventory: ClusterInventory
    ) -> None:
        self._client, self._meter, self._owners = importer.client, importer.meter, importer.owners
        self._source, self._scratch, self._inventory = source, scratch, inventory
        self._dry_run = importer.report.dry_run
        self._pool: _Pool | None = None

    def bring_in(self, spec: RepositorySpec) -> ImportedRepository:
        paths.parse(spec.path)
        with reading(), self._scratch.part() as scratch:
            earlier = self._earlier(spec)
            contents = self._source.contents(spec, scratch)
            pool = self._pool_for(spec, earlier)
            try:
                if earlier:
                    state, left_out = self._catch_up(spec, contents, pool, earlier)
                else:
                    state, left_out = self._install(spec, contents, pool), []
            except (StartOver, NotFound):
                self._pool = None
                self._inventory.close()
                raise
        return ImportedRepository(
            spec.path,
            printable(spec.source),
            state,
            len(contents.refs.tips),
            self._source.pool_origin if pool else None,
            [*contents.refs.left_out, *left_out],
            [printable(note) for note in (*(() if earlier else spec.notes), *contents.notes)],
        )

    def _earlier(self, spec: RepositorySpec) -> StoredRepository | None:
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

    def _pool_for(self, spec: RepositorySpec, earlier: StoredRepository | None) -> _Pool | None:
        """None for a repository that does not, or may not, share the source's pool."""
        if self._source.pool_origin is None or (earlier and earlier.pool is None):
            return None
        pool = self._pool = self._pool or self._find_pool(spec, earlier)
        if earlier and earlier.pool:
            return pool if earlier.pool.id == pool.id else None
        return None if (spec.visibility, pool.visibility) == ("public", "private") else pool

    def _find_pool(self, spec: RepositorySpec, earlier: StoredRepository | None) -> _Pool:
        probe = models.BeginIntake(spec.path, spec.key, self._source.pool_origin, catch_up=True)
        intake = self._client.begin_intake(probe)
        with suppress(MillpondError):
            self._client.release_intake(intake)
        if intake.network is None:
            return _Pool(None, self._source.pool_visibility, Haves(spec.object_format))
        if not (earlier and earlier.pool and earlier.pool.id == intake.network):
            earlier = self._member_of(intake.network)
        if earlier is None or earlier.pool is None or earlier.pool.id != intake.network:
            raise StartOver(f"network {intake.network} has just changed")
        return _Pool(intake.network, earlier.pool.visibility, Haves(spec.object_format, earlier.pooled))

    def _member_of(self, network: int) -> StoredRepository | None:
        # A pool gets its id just after its first member does, so the whole list is seldom needed.
        pages = (
            self._client.list_repositories(after=after, page_size=1000) for after in (max(network - 50, 0), 0)
        )
        members = (each for each in chain.from_iterable(pages) if each.network and each.network.id == network)
        return next((self._inventory.of(each.id) for each in members), None)

    def _may_grow(self, pool: _Pool) -> bool:
        return (self._source.pool_visibility, pool.visibility) != ("private", "public")

    def _growth(self, pool: _Pool | None) -> PackSet | None:
        if pool is None or self._dry_run or not self._may_grow(pool):
            return None
        if pool.growth is None:
            pool.growth = self._source.pooled(pool.held)
            pool.held = pool.held.plus(pool.growth)
        return pool.growth if pool.growth.objects.packs or pool.id is None else None

    def _own(self, contents: Contents, pool: _Pool | None, visibility: Visibility, held: Haves) -> PackSet:
        """Only a repository that stands here as it does in the source gets more than its refs reach."""
        mirrors_source = self._may_grow(pool) if pool else self._source.pool_origin is None
        if mirrors_source and contents.may_go_whole(visibility):
            return contents.whole(held)
        return contents.reachable(held)

    def _install(self, spec: RepositorySpec, contents: Contents, pool: _Pool | None) -> State:
        if self._source.pool_origin and pool is None:
            contents.notes.append("it is public and the pool is private, so it is self-contained")
        if self._dry_run:
            return "imported"
        growth = self._growth(pool)
        own = self._own(contents, pool, spec.visibility, pool.held if pool else Haves(spec.object_format))
        files, origin = offer(own.objects.files), self._source.pool_origin if pool else None
        intake = self._client.begin_intake(
            models.BeginIntake(spec.path, spec.key, origin, self._owners.of_any(files), files)
        )
        if intake.repository or intake.network != (pool.id if pool else None):
            raise StartOver("another import of the same source is under way")
        with RepositoryUpload(contents.refs, own, growth).ship(self._client, intake, self._meter) as listing:
            request = models.InstallRepository(
                spec.path,
                listing,
                spec.key,
                visibility=spec.visibility,
                object_format=spec.object_format,
                quota=spec.quota,
                network=intake.network,
                pool_origin=origin if intake.network is None else None,
                role=spec.role,
                pool_visibility=self._source.pool_visibility,
                grow_pool=growth is not None and intake.network is not None,
                origin=spec.origin,
                protected_refs=list(spec.protected_refs),
                read_only=spec.read_only,
            )
            made = self._client.install_repository(intake, request)
        self._owners.note(files, made.id)
        if pool and made.network:
            pool.id, pool.growth = made.network.id, PackSet()
        return "imported"

    def _catch_up(
        self, spec: RepositorySpec, contents: Contents, pool: _Pool | None, earlier: StoredRepository
    ) -> tuple[State, list[models.LeftOut]]:
        record, refs = earlier.record, contents.refs
        if record.object_format != spec.object_format:
            raise Conflict(f"it uses {record.object_format} here, and {spec.object_format} in the source")
        growth = self._growth(pool)
        held = (pool.held if pool else Haves(spec.object_format, earlier.pooled)).plus(earlier.own)
        refs, has_changed = _compared(refs, earlier, held)
        if has_changed:
            contents.require_may_update(earlier, Haves(spec.object_format, earlier.pooled + earlier.own))
        if self._dry_run or not (has_changed or (growth and not record.read_only)):
            return "updated" if has_changed else "unchanged", []
        own = PackSet()
        if has_changed and pool is None and earlier.pool:
            own = contents.reachable(held)
        elif has_changed:
            own = self._own(contents, pool, record.visibility, held)
        files = offer(own.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(spec.path, spec.key, files=files, catch_up=True)
        )
        with RepositoryUpload(refs, own, growth).ship(self._client, intake, self._meter) as listing:
            synced = self._apply(intake, listing, earlier)
        if pool and growth:
            pool.growth = PackSet()
        has_new_head = record.objects.tracking is None or record.objects.tracking.head != refs.head
        is_updated = synced.created or synced.updated or synced.deleted or has_new_head or growth
        return "updated" if is_updated or own.objects.packs else "unchanged", synced.left_out

    def _apply(
        self, intake: models.Intake, listing: models.Upload, earlier: StoredRepository
    ) -> models.Synced:
        record = earlier.record
        now = self._client.get_repository(record.id)
        # The growth would go to whichever pool it has by now.
        if (now.network and now.network.id) != (earlier.pool and earlier.pool.id):
            raise StartOver(f"{record.path} has just changed networks")
        request = models.CatchUp(record.id, listing, record.visibility, self._source.pool_visibility)
        try:
            return self._client.catch_up(intake, request)
        except Forbidden:
            # Any other such refusal is of the token, and ends the run.
            if not now.read_only:
                raise
            raise Conflict(
                f"it is read-only here; to catch up, run `millpond repo update {record.path} --writable`"
            ) from None


def _compared(refs: Refs, earlier: StoredRepository, held: Haves) -> tuple[Refs, bool]:
    """The refs to send, and whether they have changed. One that has broken is not taken as deleted."""
    tracking = earlier.record.objects.tracking
    if tracking is None:
        return refs, True
    if tracking.refs == disk.identify(refs.packed()):
        return refs, tracking.head != refs.head
    last = tips_in(earlier.read(tracking.refs))
    refs = replace(
        refs,
        tips=refs.tips | {name: last[name] for name in refs.faults if name in last and last[name] in held},
    )
    return refs, (tracking.head, last) != (refs.head, refs.tips)
