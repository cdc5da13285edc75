"""Brings the repositories of one source network in, or up to date. Each step can be repeated."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from millpond.cli.backup.meter import Meter
from millpond.cli.backup.retries import StartOver, persist
from millpond.cli.backup.shipping import Owners, offer
from millpond.cli.client import Client
from millpond.cli.importing.delivery import Delivery
from millpond.cli.importing.holdings import Holding, Holdings
from millpond.cli.importing.loads import Held, Load
from millpond.cli.importing.refs import Refs, tips_in
from millpond.cli.importing.report import Arrival, Report, State
from millpond.cli.importing.scratch import Scratch
from millpond.cli.importing.stores import Broken
from millpond.cli.importing.supply import Contents, Supply, Wish
from millpond.cli.output import printable
from millpond.cluster.errors import Conflict, Forbidden, MillpondError, NotFound, Unauthenticated
from millpond.cluster.state.records import Visibility
from millpond.node.storage import disk
from millpond.router import paths
from millpond.router.api import models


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
    meter: Meter
    owners: Owners = field(default_factory=Owners)

    def bring_in(self, supply: Supply, scratch: Scratch) -> None:
        with closing(Holdings(self.client, scratch)) as holdings:
            network = _Network(self, supply, scratch, holdings)
            for wish in supply.wishes:
                self.meter.step = wish.path
                try:
                    self.report.repositories.append(persist(partial(network.bring_in, wish)))
                except (Unauthenticated, Forbidden):
                    raise
                except MillpondError as error:
                    # With the router gone, every other repository would fail in turn.
                    self.client.identity()
                    is_plain = wish.source.removesuffix(".git") == wish.path
                    self.report.fail(wish.path if is_plain else f"{wish.path} ({wish.source})", error)
                self.meter.done += 1
        self.report.notes += map(printable, supply.notes)
        self.report.bytes_sent = self.meter.bytes


@dataclass
class _Pool:
    """The one here that stands for the source's."""

    id: int | None
    """None until the first member brings it."""
    visibility: Visibility
    held: Held
    growth: Load | None = None
    """Once it has been worked out: what has yet to be sent. `held` has it already."""


class _Network:
    def __init__(self, importer: Importer, supply: Supply, scratch: Scratch, holdings: Holdings) -> None:
        self._client, self._meter, self._owners = importer.client, importer.meter, importer.owners
        self._supply, self._scratch, self._holdings = supply, scratch, holdings
        self._dry_run = importer.report.dry_run
        self._pool: _Pool | None = None

    def bring_in(self, wish: Wish) -> Arrival:
        paths.parse(wish.path)
        with reading(), self._scratch.part() as scratch:
            earlier = self._earlier(wish)
            contents = self._supply.contents(wish, scratch)
            pool = self._pool_for(wish, earlier)
            try:
                if earlier:
                    state, left_out = self._catch_up(wish, contents, pool, earlier)
                else:
                    state, left_out = self._install(wish, contents, pool), []
            except (StartOver, NotFound):
                self._pool = None
                self._holdings.close()
                raise
        return Arrival(
            wish.path,
            printable(wish.source),
            state,
            len(contents.refs.tips),
            self._supply.pool_origin if pool else None,
            [*contents.refs.left_out, *left_out],
            [printable(note) for note in (*(() if earlier else wish.notes), *contents.notes)],
        )

    def _earlier(self, wish: Wish) -> Holding | None:
        try:
            self._client.get_repository(wish.path)
        except NotFound:
            return None
        try:
            intake = self._client.begin_intake(models.BeginIntake(wish.path, wish.key))
        except Conflict as error:
            raise Conflict(f"{error}, and did not come from this source; it was left as it is") from None
        if intake.repository is None:
            raise StartOver(f"{wish.path} has just been deleted")
        return self._holdings.of(intake.repository.id)

    def _pool_for(self, wish: Wish, earlier: Holding | None) -> _Pool | None:
        """None for a repository that does not, or may not, share the source's pool."""
        if self._supply.pool_origin is None or (earlier and earlier.pool is None):
            return None
        pool = self._pool = self._pool or self._find_pool(wish, earlier)
        if earlier and earlier.pool:
            return pool if earlier.pool.id == pool.id else None
        return None if (wish.visibility, pool.visibility) == ("public", "private") else pool

    def _find_pool(self, wish: Wish, earlier: Holding | None) -> _Pool:
        probe = models.BeginIntake(wish.path, wish.key, self._supply.pool_origin, catch_up=True)
        intake = self._client.begin_intake(probe)
        with suppress(MillpondError):
            self._client.release_intake(intake)
        if intake.network is None:
            return _Pool(None, self._supply.pool_visibility, Held(wish.object_format))
        if not (earlier and earlier.pool and earlier.pool.id == intake.network):
            earlier = self._member_of(intake.network)
        if earlier is None or earlier.pool is None or earlier.pool.id != intake.network:
            raise StartOver(f"network {intake.network} has just changed")
        return _Pool(intake.network, earlier.pool.visibility, Held(wish.object_format, earlier.pooled))

    def _member_of(self, network: int) -> Holding | None:
        # A pool gets its id just after its first member does, so the whole list is seldom needed.
        pages = (
            self._client.list_repositories(after=after, page_size=1000) for after in (max(network - 50, 0), 0)
        )
        members = (each for each in chain.from_iterable(pages) if each.network and each.network.id == network)
        return next((self._holdings.of(each.id) for each in members), None)

    def _may_grow(self, pool: _Pool) -> bool:
        return (self._supply.pool_visibility, pool.visibility) != ("private", "public")

    def _growth(self, pool: _Pool | None) -> Load | None:
        if pool is None or self._dry_run or not self._may_grow(pool):
            return None
        if pool.growth is None:
            pool.growth = self._supply.pooled(pool.held)
            pool.held = pool.held.plus(pool.growth)
        return pool.growth if pool.growth.objects.packs or pool.id is None else None

    def _own(self, contents: Contents, pool: _Pool | None, visibility: Visibility, held: Held) -> Load:
        """Only a repository that stands here as it does in the source gets more than its refs reach."""
        mirrors_source = self._may_grow(pool) if pool else self._supply.pool_origin is None
        if mirrors_source and contents.may_go_whole(visibility):
            return contents.whole(held)
        return contents.reachable(held)

    def _install(self, wish: Wish, contents: Contents, pool: _Pool | None) -> State:
        if self._supply.pool_origin and pool is None:
            contents.notes.append("it is public and the pool is private, so it is self-contained")
        if self._dry_run:
            return "imported"
        growth = self._growth(pool)
        own = self._own(contents, pool, wish.visibility, pool.held if pool else Held(wish.object_format))
        files, origin = offer(own.objects.files), self._supply.pool_origin if pool else None
        intake = self._client.begin_intake(
            models.BeginIntake(wish.path, wish.key, origin, self._owners.of_any(files), files)
        )
        if intake.repository or intake.network != (pool.id if pool else None):
            raise StartOver("another import of the same source is under way")
        with Delivery(contents.refs, own, growth).ship(self._client, intake, self._meter) as listing:
            request = models.InstallRepository(
                wish.path,
                listing,
                wish.key,
                visibility=wish.visibility,
                object_format=wish.object_format,
                quota=wish.quota,
                network=intake.network,
                pool_origin=origin if intake.network is None else None,
                role=wish.role,
                pool_visibility=self._supply.pool_visibility,
                grow_pool=growth is not None and intake.network is not None,
                origin=wish.origin,
                protected_refs=list(wish.protected_refs),
                read_only=wish.read_only,
            )
            made = self._client.install_repository(intake, request)
        self._owners.note(files, made.id)
        if pool and made.network:
            pool.id, pool.growth = made.network.id, Load()
        return "imported"

    def _catch_up(
        self, wish: Wish, contents: Contents, pool: _Pool | None, earlier: Holding
    ) -> tuple[State, list[models.LeftOut]]:
        record, refs = earlier.record, contents.refs
        if record.object_format != wish.object_format:
            raise Conflict(f"it uses {record.object_format} here, and {wish.object_format} in the source")
        growth = self._growth(pool)
        held = (pool.held if pool else Held(wish.object_format, earlier.pooled)).plus(earlier.own)
        refs, has_changed = _compared(refs, earlier, held)
        if has_changed:
            contents.require_may_update(earlier, Held(wish.object_format, earlier.pooled + earlier.own))
        if self._dry_run or not (has_changed or (growth and not record.read_only)):
            return "updated" if has_changed else "unchanged", []
        own = Load()
        if has_changed and pool is None and earlier.pool:
            own = contents.reachable(held)
        elif has_changed:
            own = self._own(contents, pool, record.visibility, held)
        files = offer(own.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(wish.path, wish.key, files=files, catch_up=True)
        )
        with Delivery(refs, own, growth).ship(self._client, intake, self._meter) as listing:
            synced = self._apply(intake, listing, earlier)
        if pool and growth:
            pool.growth = Load()
        has_new_head = record.objects.tracking is None or record.objects.tracking.head != refs.head
        is_updated = synced.created or synced.updated or synced.deleted or has_new_head or growth
        return "updated" if is_updated or own.objects.packs else "unchanged", synced.left_out

    def _apply(self, intake: models.Intake, listing: models.Upload, earlier: Holding) -> models.Synced:
        record = earlier.record
        now = self._client.get_repository(record.id)
        # The growth would go to whichever pool it has by now.
        if (now.network and now.network.id) != (earlier.pool and earlier.pool.id):
            raise StartOver(f"{record.path} has just changed networks")
        request = models.CatchUp(record.id, listing, record.visibility, self._supply.pool_visibility)
        try:
            return self._client.catch_up(intake, request)
        except Forbidden:
            # Any other such refusal is of the token, and ends the run.
            if not now.read_only:
                raise
            raise Conflict(
                f"it is read-only here; to catch up, run `millpond repo update {record.path} --writable`"
            ) from None


def _compared(refs: Refs, earlier: Holding, held: Held) -> tuple[Refs, bool]:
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
