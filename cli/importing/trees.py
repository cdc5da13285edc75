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

from millpond.cli.backup.meter import Meter
from millpond.cli.backup.retries import persist
from millpond.cli.client import Client
from millpond.cli.importing import packing
from millpond.cli.importing.alternates import Alternates
from millpond.cli.importing.holdings import Holding
from millpond.cli.importing.importer import Importer, reading
from millpond.cli.importing.loads import Held, Load
from millpond.cli.importing.networks import Network, layers_of, networks_of
from millpond.cli.importing.packing import Haul
from millpond.cli.importing.refs import storable, tips_in
from millpond.cli.importing.report import Report
from millpond.cli.importing.scratch import Scratch
from millpond.cli.importing.sifting import Rejects
from millpond.cli.importing.stores import Broken, Store
from millpond.cli.importing.supply import Contents, Wish
from millpond.cli.importing.survey import Found, survey
from millpond.cli.output import counted
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.git.refnames import printable
from millpond.cluster.state.records import ObjectFormat, Role, Visibility
from millpond.node.git.command import GitFailed
from millpond.router import paths

_CAUSES_SHOWN = 3


def import_tree(
    client: Client,
    tree: Path,
    *,
    visibility: Visibility = "private",
    role: Role = "read-only",
    prefix: str = "",
    dry_run: bool = False,
    meter: Meter | None = None,
) -> Report:
    """Run it again to finish, or to catch up. `prefix` is a namespace for all the paths."""
    tree, prefix = tree.resolve(), f"{prefix.strip('/')}/".lstrip("/")
    paths.parse(f"{prefix}name")
    if Path(tempfile.gettempdir()).resolve().is_relative_to(tree):
        raise InvalidRequest(f"temporary files would go into {tree}; set TMPDIR to a folder outside it")
    client.identity()
    importer = Importer(client, report := Report(dry_run), meter or Meter())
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
                wishes = {
                    Wish(
                        prefix + each.path, each.source, _label([own]), object_format, visibility, role
                    ): each
                    for own in network.members
                    for each in members[own]
                }
                with scratch.part() as part:
                    supply = _TreeSupply(part, alternates, network, wishes, _pool_label(network, prefix))
                    if visibility == "public" and _has_private_lender(client, network, wishes):
                        supply.pool_visibility = "private"
                    importer.bring_in(supply, part)
    return report


def _incumbents_first(client: Client, found: Sequence[Found], prefix: str) -> list[Found]:
    """A newcomer whose path differs only in case must not stop the catch-up of one that is here."""
    claims = Counter(each.path.lower() for each in found)

    def is_incumbent(each: Found) -> bool:
        if claims[each.path.lower()] > 1:
            with suppress(NotFound, InvalidRequest):
                return client.get_repository(path := paths.parse(prefix + each.path)).path == path
        return False

    return sorted(found, key=is_incumbent, reverse=True)


def _importable(
    found: Iterable[Found], prefix: str, alternates: Alternates, report: Report
) -> dict[ObjectFormat, dict[Path, list[Found]]]:
    """By object directory, which links can make several share."""
    members: dict[ObjectFormat, dict[Path, list[Found]]] = defaultdict(lambda: defaultdict(list))
    taken: dict[str, Found] = {}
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


def _require_nameable(found: Found, prefix: str) -> None:
    try:
        paths.parse(prefix + found.path)
    except InvalidRequest as error:
        folder = shlex.quote(str(found.repository.folders.own))
        raise InvalidRequest(f"{error}. Give it another: `millpond repo import {folder} NEW_PATH`") from None


def _has_private_lender(client: Client, network: Network, found: dict[Wish, Found]) -> bool:
    """Whether the pool is the object directory of a repository that is private here."""
    for wish, each in found.items():
        if each.repository.folders.objects in network.pool:
            with suppress(NotFound, InvalidRequest):
                if persist(partial(client.get_repository, wish.path)).visibility == "private":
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


def _note_on(rejects: Rejects, known: Rejects) -> list[str]:
    new = [oid for oid in rejects if oid not in known]
    causes = list(dict.fromkeys(filter(None, map(rejects.cause, new))))
    shown = "; ".join(causes[:_CAUSES_SHOWN]) + ("; and more" if len(causes) > _CAUSES_SHOWN else "")
    return [f"left out {counted(len(new), 'unsound object', 'unsound objects')}: {shown}"] if new else []


class _TreeSupply:
    def __init__(
        self,
        scratch: Scratch,
        alternates: Alternates,
        network: Network,
        found: dict[Wish, Found],
        origin: str | None,
    ) -> None:
        self.wishes: Sequence[Wish] = list(found)
        self.pool_origin, self.pool_visibility = origin, self.wishes[0].visibility
        self.notes: list[str] = []
        self.alternates, self.network = alternates, network
        self._scratch, self._found, self._format = scratch, found, self.wishes[0].object_format
        self._lenders: dict[Path, Store] = {}
        self._broken_lenders: dict[Path, Broken] = {}
        self._hauls: dict[tuple[Held, tuple[Path, ...]], Haul] = {}
        self.pool_haul = Haul(Held(self._format))
        self._pool_failure: MillpondError | None = None

    def pooled(self, held: Held) -> Load:
        if self._pool_failure:
            raise self._pool_failure
        places = sorted(self.network.pool)
        try:
            stores = [self.store(each, self._scratch) for each in places]
            self.pool_haul = packing.everything(self._scratch, stores, Haul(held))
        except GitFailed as failure:
            self._pool_failure = Broken(f"its pool, {places[0]}, cannot be read: {failure.cause}")
            raise self._pool_failure from None
        self.notes = [f"pool {places[0]}: {note}" for note in _note_on(self.pool_haul.rejects, Rejects())]
        return self.pool_haul.load

    def contents(self, wish: Wish, scratch: Scratch) -> Contents:
        return _TreeContents(self, self._found[wish], scratch)

    def store(self, directory: Path, scratch: Scratch) -> Store:
        """A lender is read once for all of its borrowers."""
        if directory not in self.network.lenders:
            return Store.read(scratch, directory, self._format)
        if directory not in self._lenders:
            if directory in self._broken_lenders:
                raise self._broken_lenders[directory]
            try:
                self._lenders[directory] = Store.read(self._scratch, directory, self._format)
            except Broken as error:
                self._broken_lenders[directory] = error
                raise
        return self._lenders[directory]

    def lenders_haul(self, layer: tuple[Path, ...], before: Haul) -> Haul:
        """Its borrowers get the same files, which are then sent and stored once."""
        if (before.held, layer) not in self._hauls:
            stores = [self._lenders[each] for each in layer]
            self._hauls[before.held, layer] = packing.everything(
                self._scratch, stores, replace(before, load=Load())
            )
        haul = self._hauls[before.held, layer]
        return replace(haul, load=before.load + haul.load)


class _TreeContents:
    def __init__(self, supply: _TreeSupply, found: Found, scratch: Scratch) -> None:
        repository, self._supply, self._scratch = found.repository, supply, scratch
        repository.require_complete()
        # The refs come first, so that a push that lands meanwhile cannot leave one without its objects.
        written, objects = repository.written_refs(scratch), repository.folders.objects
        self._stores = {each: supply.store(each, scratch) for each in supply.alternates.seen_from(objects)}
        self._view = scratch.view(repository.object_format, (each.folder for each in self._stores.values()))
        self._lost = supply.alternates.lost_by(objects)
        self.refs = storable(self._view, written, self._lost)
        self.notes = [self._lost] if self._lost else []

    def require_may_update(self, earlier: Holding, held: Held) -> None:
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

    def _builds_on(self, held: Held) -> bool:
        with self._view.stream("rev-list", "--stdin", stdin=self.refs.tips.values()) as commits:
            return any(line.strip() in held for line in commits)

    def may_go_whole(self, visibility: Visibility) -> bool:
        return visibility == "private"

    def whole(self, held: Held) -> Load:
        supply = self._supply
        haul = replace(supply.pool_haul, held=held, load=Load())
        seen_from = {each: supply.alternates.seen_from(each) for each in self._stores}
        for layer in layers_of([each for each in self._stores if each not in supply.network.pool], seen_from):
            if supply.network.lenders.issuperset(layer):
                haul = supply.lenders_haul(layer, haul)
            else:
                haul = packing.everything(self._scratch, [self._stores[each] for each in layer], haul)
        for name, oid in self.refs.tips.items():
            if cause := haul.rejects.cause(oid):
                raise self._broken(f"the history of {printable(name)} is damaged: {cause}")
        self.notes += _note_on(haul.rejects, supply.pool_haul.rejects)
        return haul.load

    def reachable(self, held: Held) -> Load:
        try:
            return packing.reachable(self._view, self.refs.tips.values(), held)
        except GitFailed as failure:
            raise self._broken(f"its history cannot be read: {failure.cause}") from None

    def _broken(self, cause: str) -> Broken:
        return Broken(f"{cause}; {self._lost}" if self._lost else cause)
