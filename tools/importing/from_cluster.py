"""Copies repositories from another cluster, file by file."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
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
from millpond.cluster.state.records import File, ObjectFormat, Pack, Role, Visibility
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.backup.stores.interface import WrongBytes
from millpond.tools.formatting import printable
from millpond.tools.importing import faults, lfs_search, packing
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.importer import Importer
from millpond.tools.importing.inventory import OpenCapture, StoredRepository
from millpond.tools.importing.lfs_upload import LfsUpload, NotAtSource
from millpond.tools.importing.omissions import cluster as omissions
from millpond.tools.importing.pack_scans import PackScans
from millpond.tools.importing.pack_sets import Haves, PackSet, RemoteFiles, ids_in
from millpond.tools.importing.refs import Refs, tips_in
from millpond.tools.importing.report import Report
from millpond.tools.importing.source import RepositoryContents, RepositorySpec
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import with_retries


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
    accept_faults: bool = False,
    dry_run: bool = False,
    meter: ProgressMeter | None = None,
) -> Report:
    """Copy `repositories` from the cluster `source`. Run it again to catch up.

    `network` also copies the other members of their networks. `accept_faults` turns that setting on in a new
    copy even if its source has it off. It also makes a dry run download the packs, to list their faults.
    """
    if to is not None and (network or prefix or len(repositories) != 1):
        raise InvalidRequest("--as gives one repository another path; for several, use --prefix alone")
    prefix = f"{prefix.strip('/')}/".lstrip("/")
    paths.parse(f"{prefix}name" if to is None else to)
    target_id = client.identity().cluster_id
    try:
        source_id = source.identity().cluster_id
    except (Unauthenticated, Forbidden) as error:
        raise type(error)(
            f"{source.url} needs its own admin token, in MILLPOND_FROM_TOKEN ({error})"
        ) from None

    def spec_for(record: CapturedRepository) -> RepositorySpec:
        origin = record.origin
        notes: tuple[str, ...] = ()
        path = prefix + record.path if to is None else paths.parse(to)
        if origin and origin.credentials and source_id != target_id:
            # They are encrypted with the other cluster's secret.
            origin = replace(origin, credentials=None)
            notes = (
                f"its origin's password stays behind; give it with `millpond repo sync {path} --from URL`",
            )
        if record.read_only:
            notes += (
                f"it is read-only, as its source is; undo that with `millpond repo update {path} --writable`",
            )
        if record.rules.pre_receive and source_id != target_id:
            notes += (
                "its pre-receive check refuses every push unless both clusters have one secret; "
                f"set it again with `millpond pre-receive set {path} URL`",
            )
        return RepositorySpec(
            path=path,
            source=record.path,
            key=f"{source_id}:{record.id}",
            object_format=record.object_format,
            visibility=visibility or record.visibility,
            role=role or record.role or "read-only",
            quota=record.quota,
            origin=origin,
            notes=notes,
            protected_refs=tuple(record.protected_refs),
            read_only=record.read_only,
            # A copy in the same cluster is a repository of its own.
            family=record.family if source_id != target_id else None,
            blocked=tuple(record.blocked),
            accept_faults=accept_faults or record.accept_faults,
            accepts_promised_faults=record.accepts_promised_faults,
            awaited_head=record.awaited_head,
            require_lfs_objects=record.require_lfs_objects,
            rules=record.rules,
        )

    report = Report(dry_run)
    importer = Importer(client, report, meter or ProgressMeter(), checks_packs=accept_faults or not dry_run)
    scans = PackScans()
    groups = _by_network(source, repositories, report)
    importer.meter.total = sum(map(len, groups))
    copied: list[CapturedRepository] = []
    with Scratch.begin() as scratch:
        for group in groups:
            with scratch.subfolder() as subfolder:
                try:
                    capture = OpenCapture(source, subfolder, next(iter(group)))
                except MillpondError as error:
                    for path in group.values():
                        report.fail(path, error)
                    continue
                with closing(capture):
                    chosen = [each for each in capture.repositories if network or each.id in group]
                    for missed in group.keys() - {each.id for each in chosen}:
                        report.fail(group[missed], NotFound("it has just left its network; run this again"))
                    importer.meter.total += len(chosen) - len(group)
                    import_source = _ClusterSource(
                        source, subfolder, capture, scans, {spec_for(each): each for each in chosen}
                    )
                    if capture.pool and not self_contained:
                        import_source.pool_origin = f"{source_id}:{capture.pool.id}"
                        import_source.pool_visibility = (
                            "private" if visibility == "private" else capture.pool.visibility
                        )
                    importer.import_network(import_source, subfolder)
                    copied += chosen
    done = {each.source for each in report.repositories}
    report.notes += map(
        printable, omissions.notes_on_all(source, [each for each in copied if each.path in done])
    )
    return report


def _by_network(source: Client, names: Sequence[str], report: Report) -> list[dict[int, str]]:
    """For each network of the source, the paths of the named members by id."""
    groups: dict[int, dict[int, str]] = defaultdict(dict)
    for name in names:
        try:
            found = with_retries(partial(source.get_repository, name))
        except (NotFound, InvalidRequest) as error:
            report.fail(name, type(error)(f"{source.url}: {error}"))
        else:
            groups[found.network.id if found.network else found.id][found.id] = found.path
    return list(groups.values())


def _lacking(scratch: Scratch, pack_set: PackSet, haves: Haves) -> PackSet:
    """The objects of `pack_set` that are not in `haves`.

    A pack is sent unchanged, unless a repack in the source has mixed new objects with those in `haves`.
    """
    if not haves:
        return PackSet(replace(pack_set.objects, tracking=None, lfs=()), pack_set.places)
    whole: list[Pack] = []
    mixed: list[Pack] = []
    object_format = haves.object_format
    for pack in pack_set.objects.packs:
        if not haves.has_pack(pack.name):
            some_are_present, some_are_lacking = haves.overlap(
                ids_in(pack_set.path(pack.index), object_format)
            )
            if some_are_lacking:
                # A promisor pack must stay whole, as its list of promised blobs belongs to it.
                (mixed if some_are_present and not pack.promisor else whole).append(pack)
    ids = (
        oid for pack in mixed for oid in ids_in(pack_set.path(pack.index), object_format) if oid not in haves
    )
    repacked = (
        packing.pack(packing.view_of(scratch, pack_set.only(mixed), object_format), ids) if mixed else []
    )
    return pack_set.only(whole) + PackSet.of(repacked)


class _ClusterSource:
    """An ImportSource for one captured network of another cluster."""

    def __init__(
        self,
        client: Client,
        scratch: Scratch,
        capture: OpenCapture,
        scans: PackScans,
        records: dict[RepositorySpec, CapturedRepository],
    ) -> None:
        self._client = client
        self._scratch = scratch
        self._capture = capture
        self._records = records
        self.scans = scans
        self.pool_pointers: dict[bytes, Pointer] = {}
        """In the packs that this run brings to the pool."""
        # A pool's faults can come only with a member that accepts them.
        self.specs: Sequence[RepositorySpec] = sorted(records, key=lambda spec: not spec.accept_faults)
        self.pool_origin: str | None = None
        self.pool_visibility: Visibility = "private"
        self.notes: list[str] = []

    def pool_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        assert self._capture.pool is not None
        pack_set = self._capture.files.pack_set(self._capture.pool.objects)
        lacking, pointers = self.scan_lacking(self._scratch, pack_set, haves, accept_faults, "its pool")
        self.pool_pointers |= pointers
        return lacking

    def scan_lacking(
        self, scratch: Scratch, pack_set: PackSet, haves: Haves, accept_faults: bool, holder: str = "it"
    ) -> tuple[PackSet, dict[bytes, Pointer]]:
        """The objects of `pack_set` that are not in `haves`, and the pointers among them."""
        lacking = _lacking(scratch, pack_set, haves)
        scan = self.scans.of(scratch, lacking, haves.object_format)
        # A partial repository stores the blobs that it loads without the checks that depend on their names.
        is_lenient = not accept_faults and any(each.origin for each in self.specs)
        found = [each for each in scan.faults if not (is_lenient and each.is_in_file)]
        accepted = faults.accepted(found, haves, accept_faults, holder)
        return dataclasses.replace(lacking, faults=accepted), scan.pointers

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> RepositoryContents:
        stored = StoredRepository(self._records[spec], self._capture)
        contents = _ClusterContents(self, stored, spec, scratch)
        contents.notes += omissions.notes_on_repository(self._client, stored.record)
        return contents


class _ClusterContents:
    """The Contents of one captured repository."""

    def __init__(
        self, source: _ClusterSource, stored: StoredRepository, spec: RepositorySpec, scratch: Scratch
    ) -> None:
        self._stored = stored
        self._spec = spec
        self._scratch = scratch
        self._source = source
        self.refs = Refs(stored.record.head, tips_in(stored.read(stored.record.refs)))
        self.notes: list[str] = []
        self._pointers: dict[bytes, Pointer] = {}
        """In the packs that this run brings to the repository."""

    def require_may_update(self, existing: StoredRepository, haves: Haves) -> None:
        visibilities = (self._stored.record.visibility, self._spec.visibility, existing.record.visibility)
        if visibilities == ("private", "private", "public"):
            raise Conflict(
                "it is private in the source and public here, so it was left as it is; "
                "make it private here, or pass --visibility public to publish the source's changes"
            )

    def may_include_unreachable(self, visibility: Visibility) -> bool:
        is_closed = self._source.pool_origin is not None or self._stored.pool is None
        return is_closed and (self._stored.record.visibility, visibility) != ("private", "public")

    def all_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        lacking, self._pointers = self._source.scan_lacking(
            self._scratch, self._stored.own, haves, accept_faults
        )
        return lacking

    def reachable(self, haves: Haves, accept_faults: bool) -> PackSet:
        tips = [oid for oid in self.refs.tips.values() if oid not in haves]
        if not tips:
            return PackSet()
        if self._stored.record.origin:
            raise Conflict(
                "it is partial, so it can be copied only with its pool and no more visible than it is; "
                "run `millpond repo hydrate` on the source first"
            )
        packed = packing.reachable(self._whole_view(haves.object_format), tips, haves, accept_faults)
        self._pointers = lfs_search.pointers_in(packing.view_of(self._scratch, packed, haves.object_format))
        return packed

    def _whole_view(self, object_format: ObjectFormat) -> View:
        return packing.view_of(self._scratch, self._stored.own + self._stored.pooled, object_format)

    def lfs_objects(
        self, stored: Haves | None, visibility: Visibility, is_needed: Callable[[Pointer], bool]
    ) -> LfsUpload:
        listed = set() if stored is None else self._stored.lfs_objects()
        source, offered = _CapturedObjects(self._stored.capture.files, listed), set(filter(is_needed, listed))
        if stored is None:
            return LfsUpload(source, ())
        pointers, is_whole = (
            self._pointers | self._source.pool_pointers,
            self.may_include_unreachable(visibility),
        )
        pack_set, object_format = self._stored.own + self._stored.pooled, stored.object_format
        if self._stored.record.origin:
            # Any blob that is still at the origin may be a pointer.
            return LfsUpload(source, {*filter(is_needed, pointers.values()), *(offered if is_whole else ())})
        # The packs that the copy has already are downloaded only if they can make a difference.
        if offered and not is_whole:
            pointers = lfs_search.pointers_reached(self._whole_view(object_format), self.refs.tips.values())
        elif not offered.issubset(pointers.values()):
            pointers = self._source.scans.of(self._scratch, pack_set, object_format).pointers
        return LfsUpload(
            source, (each for blob, each in pointers.items() if is_needed(each) and blob in stored)
        )


@dataclasses.dataclass(frozen=True)
class _CapturedObjects:
    """An LfsSource. The capture would also give the objects of the other members, so `listed` decides."""

    files: RemoteFiles
    listed: Container[Pointer]

    def require_present(self, file: File) -> None:
        if Pointer(file.digest, file.size) not in self.listed:
            raise NotAtSource("missing")

    def require_sound(self, file: File) -> None:
        """The source checked it before it listed it."""

    def read(self, file: File) -> Iterator[bytes]:
        try:
            yield from self.files.read(file)
        except NotFound:
            raise NotAtSource("missing") from None
        except WrongBytes:
            raise NotAtSource("damaged") from None
