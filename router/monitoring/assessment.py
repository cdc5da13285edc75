"""Gathers all that is wrong with a cluster. The status, the metrics and `millpond doctor` show the same."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from millpond.cluster.api.models import HealthProblem
from millpond.cluster.errors import CatalogLost, Unavailable
from millpond.cluster.state.records import Move
from millpond.router.catalog import moves, storages
from millpond.router.catalog.database import TIMEOUT, CatalogUnavailable, Database, require_schema
from millpond.router.fleet.catalog_problem import CatalogProblem
from millpond.router.fleet.diagnosis import (
    NO_STORAGE_KNOWN,
    Diagnosis,
    MemberReport,
    absence,
    cause_and_remedy,
    degraded,
    diagnose,
    kept_copy,
    low_disk,
    offline,
    some_of,
    unavailable,
)
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import State
from millpond.router.placement.allocator import Allocator

CatalogProblems = Callable[[], Sequence[CatalogProblem]]

_MOST_LINES = 8
_WORST_FIRST: tuple[State, ...] = ("unavailable", "degraded", "healthy")


@dataclass(frozen=True)
class Assessment:
    """The state of the whole cluster at one moment."""

    counts: Mapping[int, int]
    """Of repositories, by set, without the trash."""
    trash: int
    """How many repositories are in the trash."""
    sets: Mapping[int, Diagnosis]
    problems: Sequence[HealthProblem]
    """Worst first, so warnings are last."""
    outage: CatalogUnavailable | None
    """If set, the figures from the database are those of the last assessment that reached it."""


def state_of(problems: Sequence[HealthProblem]) -> State:
    return min((each.state for each in problems), key=_WORST_FIRST.index, default="healthy")


def summarize(problems: Sequence[HealthProblem]) -> str | None:
    """One problem to a line, without warnings."""
    lines = [each.text.replace("\n", " ") for each in _worst_first(problems) if not each.is_warning]
    if len(lines) > _MOST_LINES + 1:
        lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES} more, which `millpond doctor` lists"]
    return "\n".join(lines) or None


def members_of(fleet: Fleet, set_id: int) -> list[MemberReport]:
    found, topology = [], fleet.topology
    for storage in topology.sets[set_id].members if set_id in topology.sets else ():
        if (node := fleet.nodes.get(storage.id)) and node.status:
            found.append(
                MemberReport(storage, True, node.histories.get(set_id), low_on_disk=not node.status.room)
            )
        else:
            found.append(MemberReport(storage, False, replaced=node is None))
    return found


class Assessor:
    """Keeps the database's last figures, so that it can still assess the nodes during an outage."""

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        allocator: Allocator | None,
        catalog_problems: CatalogProblems = tuple,
        outage_grace: float = math.inf,
    ) -> None:
        self._database = database
        self._fleet = fleet
        self._allocator = allocator
        self._catalog_problems, self._outage_grace = catalog_problems, outage_grace
        self._counts = storages.Counts({}, {})
        self._stranded: Mapping[Move, Mapping[int, str]] = {}

    async def assess(self, timeout: float = TIMEOUT) -> Assessment:
        outage = None
        try:
            async with self._database.connection(timeout) as connection:
                await require_schema(connection)
                self._counts = await storages.repository_and_trash_counts(connection)
                self._stranded = {
                    move: await moves.left_behind(connection, move) for move in self._slow_moves()
                }
            # Another router may have added one just now.
            if self._fleet.unknown_sets():
                await self._fleet.refresh()
        except CatalogUnavailable as error:
            outage = error
        sets = {set_id: self._diagnose(set_id) for set_id in self._fleet.topology.sets}
        of_database = list(self._of_database(outage))
        problems = [*of_database]
        for set_id, diagnosis in sets.items():
            # An empty set is about to be retired, or has only just been made.
            if self._counts.live.get(set_id) or self._counts.trash.get(set_id):
                problems += diagnosis.problems
            else:
                problems += self._stopped(set_id)
        problems += self._of_storages()
        # A database that has forgotten the nodes is no reason to start more of them.
        if state_of(of_database) != "unavailable":
            problems += self._of_placement()
        return Assessment(
            self._counts.live,
            sum(self._counts.trash.values()),
            sets,
            _worst_first(dict.fromkeys(problems)),
            outage,
        )

    def _slow_moves(self) -> set[Move]:
        """A source's log has a move from the freeze on."""
        return {
            move
            for node in self._fleet.nodes.values()
            for set_id, history in node.histories.items()
            if node.serves(set_id)
            for move in history.latest.moves
            if move.source_set == set_id and history.has_had(move)
        }

    def _diagnose(self, set_id: int) -> Diagnosis:
        topology = self._fleet.topology
        if set_id in topology.condemned:
            cause = f"storage set {set_id} is being revived from a survivor, and takes no requests"
            remedy = (
                "see `millpond job list`, and run `millpond accept-dataloss` again if that job has failed"
            )
            return Diagnosis([unavailable("no_majority", cause, remedy)])
        found = diagnose(set_id, members_of(self._fleet, set_id), topology.wanted.get(set_id, 0))
        for move, paths in self._stranded.items():
            if move.source_set == set_id and paths:
                found.unserved |= paths.keys()
                found.problems.append(self._stuck(move, list(paths.values())))
        return found

    def _stopped(self, set_id: int) -> Iterator[HealthProblem]:
        running = [each for each in members_of(self._fleet, set_id) if each.history]
        return filter(None, (absence(set_id, each, has_majority=True) for each in running))

    def _stuck(self, move: Move, paths: Sequence[str]) -> HealthProblem:
        target = [each.name for each in self._fleet.health_now(move.target_set).members]
        where = f"storage set {move.target_set}" + (f" ({', '.join(target)})" if target else "")
        return unavailable(
            "move_stuck",
            f"{some_of(paths)} cannot be served: the move to {where} is stuck before the switch",
            "it ends by itself once both sets have a majority and the database takes writes, "
            "so bring those back and see `millpond job list`",
        )

    def _of_database(self, outage: CatalogUnavailable | None) -> Iterator[HealthProblem]:
        for each in self._catalog_problems():
            kind = "database_restored" if each.state == "healthy" else "database"
            yield HealthProblem(each.state, kind, *cause_and_remedy(each.text))
        if outage:
            cause = str(outage).rpartition("; ")[0] or str(outage)
            if self._database.silent_for > self._outage_grace:
                yield unavailable("database", cause, "bring it back, since Git has stopped without it")
            else:
                yield degraded(
                    "database", cause, "bring it back before Git stops, after database_outage_grace"
                )

    def _of_storages(self) -> Iterator[HealthProblem]:
        for storage in self._fleet.topology.storages.values():
            if (status := self._fleet.nodes[storage.id].status) is None:
                yield offline(storage.name)
                continue
            if not status.room:
                yield low_disk(storage.name)
            for set_id, folder in status.kept_copies.items():
                yield kept_copy(storage.name, set_id, folder)

    def _of_placement(self) -> Iterator[HealthProblem]:
        try:
            if self._allocator:
                self._allocator.check()
        except CatalogLost as error:
            yield HealthProblem("unavailable", "database", *cause_and_remedy(str(error)))
        except Unavailable as error:
            cause = f"no repository can be created: {str(error).partition('; ')[0]}"
            remedy = "bring nodes back, or add some" if self._fleet.topology.storages else NO_STORAGE_KNOWN
            yield unavailable("too_few_storages", cause, remedy)


def _worst_first(problems: Iterable[HealthProblem]) -> list[HealthProblem]:
    return sorted(problems, key=lambda each: _WORST_FIRST.index(each.state))
