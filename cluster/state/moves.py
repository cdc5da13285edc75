"""The part of the state machine that moves networks between storage sets.

    source:  freeze ──> hand_off ──> release          target:  expect ──> arrive ──> adopt
                └─────> abort                                     └─────────┴──────> abandon

The source's log commits exactly one of `hand_off` and `abort` for a placement epoch, and that decides
which way the target goes. Every step can be repeated.
"""

from collections.abc import Iterable
from typing import Literal

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, NotFound
from millpond.cluster.state.entries import Arrive, Incoming, MoveStep, Stage
from millpond.cluster.state.records import Move, Record
from millpond.cluster.state.repositories import Change, RepositoryTable

Phase = Literal["absent", "frozen", "handed_off", "expected", "adopted"]


class Departure(Record, frozen=True):
    """A move as its source set knows it, from the freeze until the release or the abort."""

    move: Move
    repository_ids: tuple[int, ...]
    handed_off: bool = False


class Arrival(Record, frozen=True):
    """A move as its target set knows it. The incoming records are not in the repository table yet."""

    move: Move
    serial: int
    incoming: dict[int, Incoming] = {}  # noqa: RUF012 (msgspec copies it)

    @property
    def stage(self) -> Stage:
        """Term 0 is no leader's, so the staged files outlast a change of leader."""
        return Stage(0, self.serial)


class MovesSnapshot(Record, frozen=True):
    """`Moves` as it is stored."""

    departures: tuple[Departure, ...] = ()
    arrivals: tuple[Arrival, ...] = ()
    arrivals_opened: int = 0
    aborted: tuple[tuple[int, int], ...] = ()


class Moves:
    """The open moves out of and into one set, by placement epoch.

    A repository is in at most one departure, and its record does not change while it is. Every arrival has a
    serial that no other arrival in the set has had.
    """

    def __init__(self, repositories: RepositoryTable, snapshot: MovesSnapshot) -> None:
        self._repositories = repositories
        self.departures = {each.move.epoch: each for each in snapshot.departures}
        self.arrivals = {each.move.epoch: each for each in snapshot.arrivals}
        self._arrivals_opened = snapshot.arrivals_opened
        self._aborted = dict(snapshot.aborted)
        """By repository, the highest epoch of an aborted move. No freeze up to that epoch is accepted."""
        self._epoch_of = {n: each.move.epoch for each in snapshot.departures for n in each.repository_ids}
        """For each repository in a departure, the epoch of that departure."""

    def snapshot(self) -> MovesSnapshot:
        # Aborts are kept for absent repositories too: one may arrive later, and all members must agree on it.
        aborted = tuple(self._aborted.items())
        return MovesSnapshot(
            tuple(self.departures.values()), tuple(self.arrivals.values()), self._arrivals_opened, aborted
        )

    def departure_of(self, repository_id: int) -> Departure | None:
        return self.departures[self._epoch_of[repository_id]] if repository_id in self._epoch_of else None

    def has_left(self, repository_id: int) -> bool:
        departure = self.departure_of(repository_id)
        return departure is not None and departure.handed_off

    def is_over(self, serial: int) -> bool:
        """Whether the arrival with this serial has ended.

        A serial that has not been issued is not over: a node that is replaying its log may have files for an
        arrival that it has not reached yet.
        """
        return serial <= self._arrivals_opened and all(
            each.serial != serial for each in self.arrivals.values()
        )

    def phase(self, move: Move) -> Phase:
        if departure := self.departures.get(move.epoch):
            return "handed_off" if departure.handed_off else "frozen"
        if move.epoch in self.arrivals:
            return "expected"
        record = self._repositories.records.get(move.repository_id)
        return "adopted" if record and record.epoch == move.epoch else "absent"

    def apply(self, command: MoveStep | Arrive) -> list[Change]:
        """A step that does not fit the move's phase, such as a repeat, does nothing or is refused."""
        move = command.move
        step = "arrive" if isinstance(command, Arrive) else command.step
        match step, self.phase(move):
            case "freeze", "absent":
                self._freeze(move)
            case "hand_off", "frozen":
                self.departures[move.epoch] = replace(self.departures[move.epoch], handed_off=True)
            case ("abort", "absent" | "frozen") | ("reclaim", _):
                self._end_departure(move)
                self._aborted[move.repository_id] = max(move.epoch, self._aborted.get(move.repository_id, 0))
            case "release", "handed_off":
                records = [self._repositories.records[n] for n in self._end_departure(move)]
                return [Change(record, None) for record in sorted(records, key=lambda record: record.is_pool)]
            case "expect", "absent":
                self._arrivals_opened += 1
                self.arrivals[move.epoch] = Arrival(move, self._arrivals_opened)
            case "arrive", "expected":
                assert isinstance(command, Arrive)
                self._arrive(move, command.incoming)
            case "adopt", "expected":
                return self._adopt(move)
            case "abandon", "expected":
                del self.arrivals[move.epoch]
            case "hand_off" | "arrive" | "adopt", "absent":
                raise Conflict("the move has been called off")
        return []

    def _freeze(self, move: Move) -> None:
        records = self._repositories.placement_group_of(move.repository_id)
        if move.epoch <= max(self._aborted.get(move.repository_id, 0), *(record.epoch for record in records)):
            raise Conflict("the move has been called off")
        if move.repository_id in self._epoch_of:
            raise Conflict("another move of this network is under way")
        self.departures[move.epoch] = Departure(move, tuple(record.id for record in records))
        self._epoch_of.update((record.id, move.epoch) for record in records)

    def _end_departure(self, move: Move) -> Iterable[int]:
        departure = self.departures.pop(move.epoch, None)
        repository_ids = departure.repository_ids if departure else ()
        for repository_id in repository_ids:
            del self._epoch_of[repository_id]
        return repository_ids

    def _arrive(self, move: Move, incoming: Iterable[Incoming]) -> None:
        added = {each.record.id: each for each in incoming}
        if not self._repositories.records.keys().isdisjoint(added):
            raise Conflict("the target still holds an earlier copy; try again when that has been released")
        arrival = self.arrivals[move.epoch]
        self.arrivals[move.epoch] = replace(arrival, incoming=arrival.incoming | added)

    def _adopt(self, move: Move) -> list[Change]:
        incoming = self.arrivals[move.epoch].incoming
        if not incoming and move.survivor is None:
            raise NotFound("nothing has arrived")
        del self.arrivals[move.epoch]
        changes = []
        for each in sorted(incoming.values(), key=lambda each: not each.record.is_pool):
            network = each.record.network
            record = replace(
                each.record, epoch=move.epoch, network=network and replace(network, pool_epoch=move.epoch)
            )
            changes.append(Change(None, record, each.refs))
        return changes
