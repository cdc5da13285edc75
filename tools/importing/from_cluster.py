"""Copies repositories from another cluster, file by file."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from msgspec.structs import replace

from millpond.client import Client
from millpond.cluster.api import paths
from millpond.cluster.api.models import CapturedRepository
from millpond.cluster.errors import (
    Conflict,
    Forbidden,
    InvalidRequest,
    MillpondError,
    NotFound,
    Unauthenticated,
)
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import ObjectFormat, Pack, Role, Visibility
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import persist
from millpond.tools.importing import packing
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.importer import Importer
from millpond.tools.importing.inventory import OpenCapture, StoredRepository
from millpond.tools.importing.object_dirs import ObjectDirectory
from millpond.tools.importing.pack_sets import Haves, LocalPack, PackSet, ids_in
from millpond.tools.importing.refs import Refs, tips_in
from millpond.tools.importing.report import Report
from millpond.tools.importing.source import Contents, RepositorySpec


def import_from_cluster(
    client: Client,
    source: Client,
    repositories: Sequence[str],
    *,
    network: bool = False,
    to: str | None = None,
    prefix: str = "",
    self_contained: bool = False,
    visibility: Visibility | None = None,
    role: Role | None = None,
    dry_run: bool = False,
    meter: ProgressMeter | None = None,
) -> Report:
    """With `network`, also the other members of their networks. Run it again to catch up."""
    if to is not None and (network or prefix or len(repositories) != 1):
        raise InvalidRequest("--as gives one repository another path; for several, use --prefix alone")
    prefix = f"{prefix.strip('/')}/".lstrip("/")
    paths.parse(f"{prefix}name" if to is None else to)
    home = client.identity().cluster_id
    try:
        cluster_id = source.identity().cluster_id
    except (Unauthenticated, Forbidden) as error:
        raise type(error)(
            f"{source.url} needs its own admin token, in MILLPOND_FROM_TOKEN ({error})"
        ) from None

    def spec_for(record: CapturedRepository) -> RepositorySpec:
        origin = record.origin
        notes: tuple[str, ...] = ()
        path = prefix + record.path if to is None else paths.parse(to)
        if origin and origin.credentials and cluster_id != home:
            # They are sealed with the other cluster's secret.
            origin = replace(origin, credentials=None)
            notes = (
                f"its origin's password stays behind; give it with `millpond repo sync {path} --from URL`",
            )
        settings = (visibility or record.visibility, role or record.role or "read-only", record.quota, origin)
        if record.read_only:
            notes += (
                f"it is read-only, as its source is; undo that with `millpond repo update {path} --writable`",
            )
        key, protection = f"{cluster_id}:{record.id}", (tuple(record.protected_refs), record.read_only)
        return RepositorySpec(path, record.path, key, record.object_format, *settings, notes, *protection)

    importer = Importer(client, report := Report(dry_run), meter or ProgressMeter())
    groups = _by_network(source, repositories, report)
    importer.meter.total = sum(map(len, groups))
    with Scratch.begin() as scratch:
        for group in groups:
            with scratch.part() as part:
                try:
                    capture = OpenCapture(source, part, next(iter(group)))
                except MillpondError as error:
                    for path in group.values():
                        report.fail(path, error)
                    continue
                with closing(capture):
                    chosen = [each for each in capture.repositories if network or each.id in group]
                    for missed in group.keys() - {each.id for each in chosen}:
                        report.fail(group[missed], NotFound("it has just left its network; run this again"))
                    importer.meter.total += len(chosen) - len(group)
                    import_source = _ClusterSource(part, capture, {spec_for(each): each for each in chosen})
                    if capture.pool and not self_contained:
                        import_source.pool_origin = f"{cluster_id}:{capture.pool.id}"
                        import_source.pool_visibility = (
                            "private" if visibility == "private" else capture.pool.visibility
                        )
                    importer.bring_in(import_source, part)
    return report


def _by_network(source: Client, names: Sequence[str], report: Report) -> list[dict[int, str]]:
    """Paths by id."""
    groups: dict[int, dict[int, str]] = defaultdict(dict)
    for name in names:
        try:
            found = persist(partial(source.get_repository, name))
        except (NotFound, InvalidRequest) as error:
            report.fail(name, type(error)(f"{source.url}: {error}"))
        else:
            groups[found.network.id if found.network else found.id][found.id] = found.path
    return list(groups.values())


def _local(load: PackSet, pack: Pack, object_format: ObjectFormat) -> LocalPack:
    if not (pack.name.isascii() and pack.name.isalnum()):
        raise InvalidRequest(f"the source lists a pack with the name {pack.name[:80]!r}")
    return LocalPack(pack.name, load.path(pack.data), load.path(pack.index), object_format)


def _view(scratch: Scratch, load: PackSet, packs: Sequence[Pack], object_format: ObjectFormat) -> View:
    """This downloads them."""
    store = ObjectDirectory.of(scratch, [_local(load, pack, object_format) for pack in packs])
    return scratch.view(object_format, [store.folder])


def _lacking(scratch: Scratch, load: PackSet, held: Haves) -> PackSet:
    """A pack goes as it is, unless a repack has mixed new objects with those that are here."""
    if not held:
        return PackSet(replace(load.objects, tracking=None), load.places)
    whole: list[Pack] = []
    mixed: list[Pack] = []
    object_format = held.object_format
    for pack in load.objects.packs:
        if not held.has_pack(pack.name):
            some_are_held, some_are_lacking = held.share_of(ids_in(load.path(pack.index), object_format))
            if some_are_lacking:
                # Promises belong to the pack that makes them.
                (mixed if some_are_held and not pack.promisor else whole).append(pack)
    ids = (oid for pack in mixed for oid in ids_in(load.path(pack.index), object_format) if oid not in held)
    cut = packing.pack(_view(scratch, load, mixed, object_format), ids) if mixed else []
    return PackSet(Objects(tuple(whole)), load.places) + PackSet.of(cut)


class _ClusterSource:
    def __init__(
        self, scratch: Scratch, capture: OpenCapture, records: dict[RepositorySpec, CapturedRepository]
    ) -> None:
        self._scratch, self._capture, self._records = scratch, capture, records
        self.specs: Sequence[RepositorySpec] = list(records)
        self.pool_origin: str | None = None
        self.pool_visibility: Visibility = "private"
        self.notes: list[str] = []

    def pooled(self, held: Haves) -> PackSet:
        assert self._capture.pool is not None
        return _lacking(self._scratch, self._capture.shelf.load(self._capture.pool.objects), held)

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> Contents:
        return _ClusterContents(
            StoredRepository(self._records[spec], self._capture), spec, scratch, self.pool_origin is not None
        )


class _ClusterContents:
    def __init__(
        self, holding: StoredRepository, spec: RepositorySpec, scratch: Scratch, brings_pool: bool
    ) -> None:
        self._holding, self._spec, self._scratch, self._brings_pool = holding, spec, scratch, brings_pool
        self.refs = Refs(holding.record.head, tips_in(holding.read(holding.record.refs)))
        self.notes: list[str] = []

    def require_may_update(self, earlier: StoredRepository, held: Haves) -> None:
        visibilities = (self._holding.record.visibility, self._spec.visibility, earlier.record.visibility)
        if visibilities == ("private", "private", "public"):
            raise Conflict(
                "it is private in the source and public here, so it was left as it is; "
                "make it private here, or pass --visibility public to publish the source's changes"
            )

    def may_go_whole(self, visibility: Visibility) -> bool:
        is_closed = self._brings_pool or self._holding.pool is None
        return is_closed and (self._holding.record.visibility, visibility) != ("private", "public")

    def whole(self, held: Haves) -> PackSet:
        return _lacking(self._scratch, self._holding.own, held)

    def reachable(self, held: Haves) -> PackSet:
        tips = [oid for oid in self.refs.tips.values() if oid not in held]
        if not tips:
            return PackSet()
        if self._holding.record.origin:
            raise Conflict(
                "it is partial, so it can be copied only with its pool and no more visible than it is; "
                "run `millpond repo hydrate` on the source first"
            )
        load = self._holding.own + self._holding.pooled
        return packing.reachable(
            _view(self._scratch, load, load.objects.packs, held.object_format), tips, held
        )
