"""Imports every repository under a directory, and turns those that share objects into networks."""

import hashlib
import os
import shlex
import socket
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from millpond.client import Client
from millpond.cluster.api import paths
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.git.refnames import printable
from millpond.cluster.state.records import ObjectFormat, Role, Visibility
from millpond.node.git.command import GitFailed
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.formatting import counted
from millpond.tools.importing import lfs_search, packing
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.bad_objects import BadObjects
from millpond.tools.importing.discovery import FoundRepository, find_repositories
from millpond.tools.importing.faults import NotAccepted
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.importer import Importer, reading_source
from millpond.tools.importing.inventory import StoredRepository
from millpond.tools.importing.lfs_folders import LfsFolder, LocalObjects
from millpond.tools.importing.lfs_upload import LfsUpload
from millpond.tools.importing.networks import SourceNetwork, layers_of, networks_of
from millpond.tools.importing.object_dirs import Broken, ObjectDirectory
from millpond.tools.importing.omissions import grafts
from millpond.tools.importing.omissions.local import notes_on_repository
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.packing import PackResult
from millpond.tools.importing.refs import storable_refs, tips_in
from millpond.tools.importing.report import Report
from millpond.tools.importing.source import RepositoryContents, RepositorySpec
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import with_retries

_CAUSES_SHOWN = 3


def import_tree(
    client: Client,
    tree: Path,
    *,
    visibility: Visibility = "private",
    role: Role = "read-only",
    prefix: str = "",
    lfs_dir: Path | None = None,
    accept_faults: bool = False,
    dry_run: bool = False,
    meter: ProgressMeter | None = None,
) -> Report:
    """Import a Gitaly, Gitea or gitolite storage tree. Run it again to finish, or to catch up.

    `prefix` is a namespace for all the paths. `accept_faults` is for the new repositories, since a catch-up
    follows each one's own setting. It also makes a dry run check the packs, to list their faults.
    `lfs_dir` is the folder in which the server keeps the LFS objects of all its repositories.
    """
    tree, prefix = tree.resolve(), f"{prefix.strip('/')}/".lstrip("/")
    paths.parse(f"{prefix}name")
    if Path(tempfile.gettempdir()).resolve().is_relative_to(tree):
        raise InvalidRequest(f"temporary files would go into {tree}; set TMPDIR to a folder outside it")
    lfs_dir = lfs_dir and lfs_dir.resolve()
    with reading_source():
        lfs_folders = LfsFolder.given(lfs_dir)
    client.identity()
    report = Report(dry_run)
    importer = Importer(client, report, meter or ProgressMeter(), checks_packs=accept_faults or not dry_run)
    importer.meter.step = f"looking through {tree}"
    with Scratch.begin() as scratch:
        alternates = Alternates(tree)
        discovered = find_repositories(tree, scratch.view(), alternates, report, lfs_dir)
        found = _importable(_already_imported_first(client, discovered, prefix), prefix, alternates, report)
        if not found and not report.failed:
            raise NotFound(f"there is no Git repository in {tree}")
        importer.meter.total = sum(map(len, found.values()))
        for object_format, members in found.items():
            for network in networks_of({each: alternates.seen_from(each) for each in members}):
                specs = {
                    RepositorySpec(
                        path=prefix + each.path,
                        source=each.source,
                        key=_key_of([own]),
                        object_format=object_format,
                        visibility=visibility,
                        role=role,
                        accept_faults=accept_faults,
                    ): each
                    for own in network.members
                    for each in members[own]
                }
                with scratch.subfolder() as subfolder:
                    source = _DirectorySource(
                        subfolder, alternates, network, specs, _pool_key(network, prefix), lfs_folders
                    )
                    if visibility == "public" and _has_private_lender(client, network, specs):
                        source.pool_visibility = "private"
                    importer.import_network(source, subfolder)
    return report


def _already_imported_first(
    client: Client, found: Sequence[FoundRepository], prefix: str
) -> list[FoundRepository]:
    """Of two paths that differ only in case the first wins, and that must be the one already imported."""
    path_counts = Counter(each.path.lower() for each in found)

    def is_imported(each: FoundRepository) -> bool:
        if path_counts[each.path.lower()] > 1:
            with suppress(NotFound, InvalidRequest):
                return client.get_repository(path := paths.parse(prefix + each.path)).path == path
        return False

    return sorted(found, key=is_imported, reverse=True)


def _importable(
    found: Iterable[FoundRepository], prefix: str, alternates: Alternates, report: Report
) -> dict[ObjectFormat, dict[Path, list[FoundRepository]]]:
    """Group the repositories by object directory, which several can share through symbolic links."""
    members: dict[ObjectFormat, dict[Path, list[FoundRepository]]] = defaultdict(lambda: defaultdict(list))
    taken: dict[str, FoundRepository] = {}
    for each in found:
        try:
            _require_valid_path(each, prefix)
            with reading_source():
                alternates.seen_from(objects := each.repository.folders.objects)
            if (other := taken.setdefault(each.path.lower(), each)) is not each:
                raise Conflict(f"its path would be {each.path}, which is that of {other.source}")
            members[each.repository.object_format][objects].append(each)
        except MillpondError as error:
            report.fail(each.source, error)
    return members


def _require_valid_path(found: FoundRepository, prefix: str) -> None:
    try:
        paths.parse(prefix + found.path)
    except InvalidRequest as error:
        folder = shlex.quote(str(found.repository.folders.own))
        raise InvalidRequest(f"{error}. Give it another: `millpond repo import {folder} NEW_PATH`") from None


def _has_private_lender(
    client: Client, network: SourceNetwork, found: dict[RepositorySpec, FoundRepository]
) -> bool:
    """Whether the pool is the object directory of a repository that is private in the cluster."""
    for spec, each in found.items():
        if each.repository.folders.objects in network.pool:
            with suppress(NotFound, InvalidRequest):
                if with_retries(partial(client.get_repository, spec.path)).visibility == "private":
                    return True
    return False


def _pool_key(network: SourceNetwork, prefix: str) -> str | None:
    if not network.lenders:
        return None
    # An empty pool is named after a lender, but must not be mistaken later for that lender's pool.
    return _key_of([Path(prefix), *(network.pool or [min(network.lenders) / "no pool"])])


def _key_of(directories: Iterable[Path]) -> str:
    """A key that identifies these directories on this host.

    A pool of other directories must get another key, or a fork's objects could enter the first pool.
    """
    words = [socket.gethostname(), *sorted(map(str, directories))]
    return "tree:" + hashlib.sha256(os.fsencode("\0".join(words))).hexdigest()[:40]


def _note_on(bad_objects: BadObjects, known: BadObjects) -> list[str]:
    new = [oid for oid in bad_objects if oid not in known]
    causes = list(dict.fromkeys(filter(None, map(bad_objects.cause, new))))
    shown = "; ".join(causes[:_CAUSES_SHOWN]) + ("; and more" if len(causes) > _CAUSES_SHOWN else "")
    return [f"left out {counted(len(new), 'unsound object', 'unsound objects')}: {shown}"] if new else []


class _DirectorySource:
    """An ImportSource for one network of a storage tree.

    Each lender is read once, and a failure to read it is remembered. `pool_packs` is empty until
    `pool_objects` has run.
    """

    def __init__(
        self,
        scratch: Scratch,
        alternates: Alternates,
        network: SourceNetwork,
        found: dict[RepositorySpec, FoundRepository],
        pool_origin: str | None,
        lfs_folders: Sequence[LfsFolder],
    ) -> None:
        self.specs: Sequence[RepositorySpec] = list(found)
        self.pool_origin = pool_origin
        self.pool_visibility: Visibility = self.specs[0].visibility
        self.notes: list[str] = []
        self.alternates = alternates
        self.network = network
        self.lfs_folders = lfs_folders
        self._scratch = scratch
        self._found = found
        self._format: ObjectFormat = self.specs[0].object_format
        self._lenders: dict[Path, ObjectDirectory] = {}
        self._broken_lenders: dict[Path, Broken] = {}
        self._pointers: dict[Path, dict[bytes, Pointer]] = {}
        self._pack_results: dict[tuple[Haves, tuple[Path, ...], bool], PackResult] = {}
        self.pool_packs = PackResult(Haves(self._format))
        self._pool_failure: MillpondError | None = None

    def pool_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        if self._pool_failure:
            raise self._pool_failure
        directories = sorted(self.network.pool)
        try:
            object_dirs = [self.object_dir(each, self._scratch) for each in directories]
            self.pool_packs = packing.everything(self._scratch, object_dirs, PackResult(haves), accept_faults)
        except GitFailed as failure:
            self._pool_failure = Broken(f"its pool, {directories[0]}, cannot be read: {failure.cause}")
            raise self._pool_failure from None
        self.notes = [
            f"pool {directories[0]}: {note}" for note in _note_on(self.pool_packs.bad_objects, BadObjects())
        ]
        return self.pool_packs.pack_set

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> RepositoryContents:
        return _DirectoryContents(self, self._found[spec], scratch)

    def object_dir(self, directory: Path, scratch: Scratch) -> ObjectDirectory:
        """A lender is read once for all of its borrowers."""
        if directory not in self.network.lenders:
            return ObjectDirectory.read(scratch, directory, self._format)
        if directory not in self._lenders:
            if directory in self._broken_lenders:
                raise self._broken_lenders[directory]
            try:
                self._lenders[directory] = ObjectDirectory.read(self._scratch, directory, self._format)
            except Broken as error:
                self._broken_lenders[directory] = error
                raise
        return self._lenders[directory]

    def pointers_in(
        self, directory: Path, object_dir: ObjectDirectory, scratch: Scratch
    ) -> dict[bytes, Pointer]:
        """A lender is searched once for all of its borrowers."""
        if (pointers := self._pointers.get(directory)) is None:
            pointers = lfs_search.pointers_in(scratch.view(self._format, [object_dir.folder]))
        if directory in self.network.lenders:
            self._pointers[directory] = pointers
        return pointers

    def lenders_packs(self, layer: tuple[Path, ...], before: PackResult, accept_faults: bool) -> PackResult:
        """Cached, so that all borrowers get the same files, which are then sent and stored once."""
        if (key := (before.haves, layer, accept_faults)) not in self._pack_results:
            object_dirs = [self._lenders[each] for each in layer]
            self._pack_results[key] = packing.everything(
                self._scratch, object_dirs, replace(before, pack_set=PackSet()), accept_faults
            )
        packed = self._pack_results[key]
        return replace(packed, pack_set=before.pack_set + packed.pack_set)


class _DirectoryContents:
    """The Contents of one repository in a storage tree, with its refs as they were when this was made."""

    def __init__(self, source: _DirectorySource, found: FoundRepository, scratch: Scratch) -> None:
        self._source = source
        self._scratch = scratch
        self._repository = repository = found.repository
        repository.require_complete()
        # Read the refs before the objects, so that a concurrent push cannot leave a ref without objects.
        raw, objects = repository.raw_refs(scratch), repository.folders.objects
        self._object_dirs = {
            each: source.object_dir(each, scratch) for each in source.alternates.seen_from(objects)
        }
        self._view = scratch.view(
            repository.object_format, (each.folder for each in self._object_dirs.values())
        )
        self._lost = source.alternates.missing_lender(objects)
        self.refs = storable_refs(self._view, raw, self._lost)
        self.notes = [self._lost] if self._lost else []
        self.notes += notes_on_repository(
            repository, self._view, raw, self.refs, lambda: self._pointers.values()
        )

    @cached_property
    def _pointers(self) -> dict[bytes, Pointer]:
        """In all that it can read. Telling which its refs reach would walk the pool for each fork."""
        pointers: dict[bytes, Pointer] = {}
        try:
            for directory, object_dir in self._object_dirs.items():
                pointers |= self._source.pointers_in(directory, object_dir, self._scratch)
        except GitFailed:
            # The damage may be in an object that no ref reaches.
            return self._pointers_reached()
        return pointers

    def _pointers_reached(self) -> dict[bytes, Pointer]:
        return lfs_search.pointers_reached(self._view, self.refs.tips.values())

    def lfs_objects(
        self, stored: Haves | None, visibility: Visibility, is_needed: Callable[[Pointer], bool]
    ) -> LfsUpload:
        try:
            pointers = self._pointers
            if not self.may_include_unreachable(visibility) and any(map(is_needed, pointers.values())):
                pointers = self._pointers_reached()
        except GitFailed as failure:
            self.notes.append(
                f"could not look for Git LFS pointers, so no object is brought: {failure.cause}"
            )
            pointers = {}
        return LfsUpload(
            LocalObjects([LfsFolder.of(self._repository), *self._source.lfs_folders]),
            (
                each
                for blob, each in pointers.items()
                if is_needed(each) and (stored is None or blob in stored)
            ),
        )

    def require_may_update(self, existing: StoredRepository, haves: Haves) -> None:
        """The folder may hold another project by now, if the first was renamed and its name reused."""
        tracking = existing.record.objects.tracking
        last = set(tips_in(existing.read(tracking.refs)).values()) if tracking else set()
        try:
            is_the_same = not last or self._has_any(last) or self._builds_on(haves)
        except GitFailed as failure:
            raise self._broken(f"its history cannot be read: {failure.cause}") from None
        if not is_the_same:
            raise Conflict(
                "the source shares no history with what was imported from there, so it was left as it is; "
                "to import the source anew, rename or delete the repository here"
            )

    def _has_any(self, oids: set[bytes]) -> bool:
        if not oids.isdisjoint(self.refs.tips.values()):
            return True
        output = self._view.run("cat-file", "--batch-check=%(objecttype)", "--buffer", stdin=oids)
        return not all(line.endswith(b" missing") for line in output.splitlines())

    def _builds_on(self, haves: Haves) -> bool:
        with self._view.stream("rev-list", "--stdin", stdin=self.refs.tips.values()) as commits:
            return any(line.strip() in haves for line in commits)

    def may_include_unreachable(self, visibility: Visibility) -> bool:
        return visibility == "private"

    def all_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        source = self._source
        packed = replace(source.pool_packs, haves=haves, pack_set=PackSet())
        seen_from = {each: source.alternates.seen_from(each) for each in self._object_dirs}
        for layer in layers_of(
            [each for each in self._object_dirs if each not in source.network.pool], seen_from
        ):
            if source.network.lenders.issuperset(layer):
                packed = source.lenders_packs(layer, packed, accept_faults)
            else:
                packed = packing.everything(
                    self._scratch, [self._object_dirs[each] for each in layer], packed, accept_faults
                )
        for name, oid in self.refs.tips.items():
            if cause := packed.bad_objects.cause(oid):
                if fault := packed.bad_objects.acceptable.get(cause):
                    raise NotAccepted([fault], f"the history of {printable(name)}")
                raise self._broken(f"the history of {printable(name)} is damaged: {cause}")
        self.notes += _note_on(packed.bad_objects, source.pool_packs.bad_objects)
        return packed.pack_set

    def reachable(self, haves: Haves, accept_faults: bool) -> PackSet:
        try:
            return packing.reachable(self._view, self.refs.tips.values(), haves, accept_faults)
        except GitFailed as failure:
            raise self._broken(f"its history cannot be read: {failure.cause}") from None

    def _broken(self, cause: str) -> Broken:
        gap = grafts.cause_of_gap(self._repository, self._view)
        return Broken("; ".join(filter(None, [cause, self._lost, gap])))
