"""Imports a whole storage tree, with its sharing."""

import hashlib
import os
import shlex
import socket
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from millpond.client import Client
from millpond.cluster.api import paths
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.git.refnames import printable
from millpond.cluster.state.records import ObjectFormat, Role, Visibility
from millpond.node.git.command import GitFailed
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import persist
from millpond.tools.formatting import counted
from millpond.tools.importing import packing
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.discovery import FoundRepository, survey
from millpond.tools.importing.fsck import BadObjects
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.importer import Importer, reading
from millpond.tools.importing.inventory import StoredRepository
from millpond.tools.importing.networks import Network, layers_of, networks_of
from millpond.tools.importing.object_dirs import Broken, ObjectDirectory
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.packing import PackResult
from millpond.tools.importing.refs import storable, tips_in
from millpond.tools.importing.report import Report
from millpond.tools.importing.source import Contents, RepositorySpec

_CAUSES_SHOWN = 3


def import_tree(
    client: Client,
    tree: Path,
    *,
    visibility: Visibility = "private",
    role: Role = "read-only",
    prefix: str = "",
    dry_run: bool = False,
    meter: ProgressMeter | None = None,
) -> Report:
    """Run it again to finish, or to catch up. `prefix` is a namespace for all the paths."""
    tree, prefix = tree.resolve(), f"{prefix.strip('/')}/".lstrip("/")
    paths.parse(f"{prefix}name")
    if Path(tempfile.gettempdir()).resolve().is_relative_to(tree):
        raise InvalidRequest(f"temporary files would go into {tree}; set TMPDIR to a folder outside it")
    client.identity()
    importer = Importer(client, report := Report(dry_run), meter or ProgressMeter())
    importer.meter.step = f"looking through {tree}"
    with Scratch.begin() as scratch:
        alternates = Alternates(tree)
        surveyed = _incumbents_first(client, survey(tree, scratch.view(), report), prefix)
        found = _importable(surveyed, prefix, alternates, report)
        if not found and not report.failed:
            raise NotFound(f"there is no Git repository in {tree}")
        importer.meter.total = sum(map(len, found.values()))
        for object_format, members in found.items():
            for network in networks_of({each: alternates.seen_from(each) for each in members}):
                specs = {
                    RepositorySpec(
                        prefix + each.path, each.source, _label([own]), object_format, visibility, role
                    ): each
                    for own in network.members
                    for each in members[own]
                }
                with scratch.part() as part:
                    source = _DirectorySource(part, alternates, network, specs, _pool_label(network, prefix))
                    if visibility == "public" and _has_private_lender(client, network, specs):
                        source.pool_visibility = "private"
                    importer.bring_in(source, part)
    return report


def _incumbents_first(client: Client, found: Sequence[FoundRepository], prefix: str) -> list[FoundRepository]:
    """A newcomer whose path differs only in case must not stop the catch-up of one that is here."""
    claims = Counter(each.path.lower() for each in found)

    def is_incumbent(each: FoundRepository) -> bool:
        if claims[each.path.lower()] > 1:
            with suppress(NotFound, InvalidRequest):
                return client.get_repository(path := paths.parse(prefix + each.path)).path == path
        return False

    return sorted(found, key=is_incumbent, reverse=True)


def _importable(
    found: Iterable[FoundRepository], prefix: str, alternates: Alternates, report: Report
) -> dict[ObjectFormat, dict[Path, list[FoundRepository]]]:
    """By object directory, which links can make several share."""
    members: dict[ObjectFormat, dict[Path, list[FoundRepository]]] = defaultdict(lambda: defaultdict(list))
    taken: dict[str, FoundRepository] = {}
    for each in found:
        try:
            _require_nameable(each, prefix)
            with reading():
                alternates.seen_from(objects := each.repository.folders.objects)
            if (other := taken.setdefault(each.path.lower(), each)) is not each:
                raise Conflict(f"its path would be {each.path}, which is that of {other.source}")
            members[each.repository.object_format][objects].append(each)
        except MillpondError as error:
            report.fail(each.source, error)
    return members


def _require_nameable(found: FoundRepository, prefix: str) -> None:
    try:
        paths.parse(prefix + found.path)
    except InvalidRequest as error:
        folder = shlex.quote(str(found.repository.folders.own))
        raise InvalidRequest(f"{error}. Give it another: `millpond repo import {folder} NEW_PATH`") from None


def _has_private_lender(
    client: Client, network: Network, found: dict[RepositorySpec, FoundRepository]
) -> bool:
    """Whether the pool is the object directory of a repository that is private here."""
    for spec, each in found.items():
        if each.repository.folders.objects in network.pool:
            with suppress(NotFound, InvalidRequest):
                if persist(partial(client.get_repository, spec.path)).visibility == "private":
                    return True
    return False


def _pool_label(network: Network, prefix: str) -> str | None:
    if not network.lenders:
        return None
    # An empty pool is named after a lender, and must not be taken later for the pool of that lender.
    return _label([Path(prefix), *(network.pool or [min(network.lenders) / "no pool"])])


def _label(places: Iterable[Path]) -> str:
    """A pool of other directories must be another pool, or a fork's objects could enter the first."""
    words = [socket.gethostname(), *sorted(map(str, places))]
    return "tree:" + hashlib.sha256(os.fsencode("\0".join(words))).hexdigest()[:40]


def _note_on(bad_objects: BadObjects, known: BadObjects) -> list[str]:
    new = [oid for oid in bad_objects if oid not in known]
    causes = list(dict.fromkeys(filter(None, map(bad_objects.cause, new))))
    shown = "; ".join(causes[:_CAUSES_SHOWN]) + ("; and more" if len(causes) > _CAUSES_SHOWN else "")
    return [f"left out {counted(len(new), 'unsound object', 'unsound objects')}: {shown}"] if new else []


class _DirectorySource:
    def __init__(
        self,
        scratch: Scratch,
        alternates: Alternates,
        network: Network,
        found: dict[RepositorySpec, FoundRepository],
        origin: str | None,
    ) -> None:
        self.specs: Sequence[RepositorySpec] = list(found)
        self.pool_origin, self.pool_visibility = origin, self.specs[0].visibility
        self.notes: list[str] = []
        self.alternates, self.network = alternates, network
        self._scratch, self._found, self._format = scratch, found, self.specs[0].object_format
        self._lenders: dict[Path, ObjectDirectory] = {}
        self._broken_lenders: dict[Path, Broken] = {}
        self._pack_results: dict[tuple[Haves, tuple[Path, ...]], PackResult] = {}
        self.pool_packs = PackResult(Haves(self._format))
        self._pool_failure: MillpondError | None = None

    def pooled(self, held: Haves) -> PackSet:
        if self._pool_failure:
            raise self._pool_failure
        places = sorted(self.network.pool)
        try:
            stores = [self.store(each, self._scratch) for each in places]
            self.pool_packs = packing.everything(self._scratch, stores, PackResult(held))
        except GitFailed as failure:
            self._pool_failure = Broken(f"its pool, {places[0]}, cannot be read: {failure.cause}")
            raise self._pool_failure from None
        self.notes = [
            f"pool {places[0]}: {note}" for note in _note_on(self.pool_packs.bad_objects, BadObjects())
        ]
        return self.pool_packs.load

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> Contents:
        return _DirectoryContents(self, self._found[spec], scratch)

    def store(self, directory: Path, scratch: Scratch) -> ObjectDirectory:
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

    def lenders_packs(self, layer: tuple[Path, ...], before: PackResult) -> PackResult:
        """Its borrowers get the same files, which are then sent and stored once."""
        if (before.held, layer) not in self._pack_results:
            stores = [self._lenders[each] for each in layer]
            self._pack_results[before.held, layer] = packing.everything(
                self._scratch, stores, replace(before, load=PackSet())
            )
        packed = self._pack_results[before.held, layer]
        return replace(packed, load=before.load + packed.load)


class _DirectoryContents:
    def __init__(self, source: _DirectorySource, found: FoundRepository, scratch: Scratch) -> None:
        repository, self._source, self._scratch = found.repository, source, scratch
        repository.require_complete()
        # The refs come first, so that a push that lands meanwhile cannot leave one without its objects.
        written, objects = repository.written_refs(scratch), repository.folders.objects
        self._stores = {each: source.store(each, scratch) for each in source.alternates.seen_from(objects)}
        self._view = scratch.view(repository.object_format, (each.folder for each in self._stores.values()))
        self._lost = source.alternates.lost_by(objects)
        self.refs = storable(self._view, written, self._lost)
        self.notes = [self._lost] if self._lost else []

    def require_may_update(self, earlier: StoredRepository, held: Haves) -> None:
        """A folder says nothing of what is in it: the project may have been renamed, and its name reused."""
        tracking = earlier.record.objects.tracking
        last = set(tips_in(earlier.read(tracking.refs)).values()) if tracking else set()
        try:
            is_the_same = not last or self._has_any(last) or self._builds_on(held)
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
        said = self._view.run("cat-file", "--batch-check=%(objecttype)", "--buffer", stdin=oids)
        return not all(line.endswith(b" missing") for line in said.splitlines())

    def _builds_on(self, held: Haves) -> bool:
        with self._view.stream("rev-list", "--stdin", stdin=self.refs.tips.values()) as commits:
            return any(line.strip() in held for line in commits)

    def may_go_whole(self, visibility: Visibility) -> bool:
        return visibility == "private"

    def whole(self, held: Haves) -> PackSet:
        source = self._source
        packed = replace(source.pool_packs, held=held, load=PackSet())
        seen_from = {each: source.alternates.seen_from(each) for each in self._stores}
        for layer in layers_of([each for each in self._stores if each not in source.network.pool], seen_from):
            if source.network.lenders.issuperset(layer):
                packed = source.lenders_packs(layer, packed)
            else:
                packed = packing.everything(self._scratch, [self._stores[each] for each in layer], packed)
        for name, oid in self.refs.tips.items():
            if cause := packed.bad_objects.cause(oid):
                raise self._broken(f"the history of {printable(name)} is damaged: {cause}")
        self.notes += _note_on(packed.bad_objects, source.pool_packs.bad_objects)
        return packed.load

    def reachable(self, held: Haves) -> PackSet:
        try:
            return packing.reachable(self._view, self.refs.tips.values(), held)
        except GitFailed as failure:
            raise self._broken(f"its history cannot be read: {failure.cause}") from None

    def _broken(self, cause: str) -> Broken:
        return Broken(f"{cause}; {self._lost}" if self._lost else cause)
