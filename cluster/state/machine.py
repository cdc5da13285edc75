"""The state machine of one storage set. It is pure: no disk, no clock, no network."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from millpond.cluster.errors import MillpondError
from millpond.cluster.state import event_rules, family_rules, rules, term_history
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.entries import (
    Arrive,
    Command,
    Entry,
    MoveStep,
    Push,
    PushOutcome,
    RaiseLevel,
    RefusePack,
    RepositoryCommand,
    RequestResult,
    Stage,
)
from millpond.cluster.state.moves import Moves, MovesSnapshot
from millpond.cluster.state.records import Record, Repository
from millpond.cluster.state.repositories import (
    Change,
    PreconditionFailed,
    RepositoryTable,
    retry_unless,
)
from millpond.cluster.state.term_history import Term
from millpond.cluster.version import FAMILY_LEVEL, FORMAT_LEVEL, OLDEST_LEVEL

RESULT_LIFETIME = 600
"""For this many seconds, a repeated request gets the result of its first attempt."""


class Snapshot(Record, frozen=True):
    """A `State` as it is stored."""

    floor: Stage
    records: list[Repository]
    results: list[tuple[str, RequestResult]] = msgspec.field(name="verdicts")
    moves: MovesSnapshot = MovesSnapshot()
    level: int = OLDEST_LEVEL
    history: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Applied:
    """What one entry did. There are changes only if it has just accepted a request, or raised the level."""

    decision: Decision
    changes: Sequence[Change] = ()


class State:
    """Everything that a storage set's entries have built.

    Two members that have applied the same entries have equal states. An entry takes effect completely or not
    at all, and a request id takes effect at most once while its result is stored.
    """

    def __init__(self, snapshot: Snapshot | None = None) -> None:
        self.repositories = RepositoryTable(snapshot.records if snapshot else ())
        self.results = OrderedDict(snapshot.results if snapshot else ())
        """By request id, in the order in which they were stored."""
        self.moves = Moves(self.repositories, snapshot.moves if snapshot else MovesSnapshot())
        self.floor = snapshot.floor if snapshot else Stage(0, 0)
        """It only rises. No entry with an earlier stage is accepted, so such a stage's files can go."""
        self.level = _require_readable(snapshot.level) if snapshot else OLDEST_LEVEL
        """The format level. It only rises."""
        self.history = list(snapshot.history if snapshot else ())
        """The terms that built this state. Empty at level 1."""

    def snapshot(self) -> Snapshot:
        return Snapshot(
            floor=self.floor,
            records=list(self.repositories.records.values()),
            results=list(self.results.items()),
            moves=self.moves.snapshot(),
            level=self.level,
            history=tuple(self.history),
        )

    def is_over(self, stage: Stage) -> bool:
        """Whether no entry can use the stage's files any more. Term 0 marks the stage of a move."""
        return stage < self.floor if stage.term else self.moves.is_over(stage.serial)

    def begin_term(self, term: int) -> None:
        self.floor = max(self.floor, Stage(term, 0))

    def apply(self, term: int, entry: Entry) -> Applied:
        self.floor = max(self.floor, Stage(term, entry.floor))
        self._expire_results(entry.at)
        changes = self._raise_level(entry.command.level) if isinstance(entry.command, RaiseLevel) else []
        if self.level > OLDEST_LEVEL:
            term_history.count_entry(self.history, term, entry.at)
        if entry.request_id is not None and entry.request_id in self.results:
            return Applied(self.results[entry.request_id])
        command = entry.command
        if command is None or isinstance(command, RaiseLevel):
            return Applied(Undecided("no_request"), changes)
        if entry.stage and entry.stage < self.floor:
            return Applied(Undecided("stage_ended"))

        repository_id = (command.move if isinstance(command, MoveStep | Arrive) else command).repository_id
        try:
            changes = [event_rules.with_events(change, entry) for change in self._decide(command)]
            result = RequestResult(entry.at, repository_id, push=_push_outcome(command))
        except PreconditionFailed:
            return Applied(Undecided("precondition_failed"))
        except MillpondError as error:
            changes = []
            result = RequestResult(entry.at, repository_id, error=error.detail)

        for change in changes:
            self.repositories.commit(change)
        if entry.request_id is not None:
            self.results[entry.request_id] = result
        return Applied(result, changes)

    def _raise_level(self, level: int) -> list[Change]:
        changes = []
        if _require_readable(level) >= FAMILY_LEVEL > self.level:
            changes = family_rules.record_families(self.repositories, self.moves)
        self.level = max(self.level, level)
        for change in changes:
            self.repositories.commit(change)
        return changes

    def _decide(self, command: RepositoryCommand | MoveStep | Arrive) -> list[Change]:
        if not isinstance(command, MoveStep | Arrive):
            # A repository that is frozen for a move takes no change.
            retry_unless(not any(map(self.moves.departure_of, rules.repositories_in(command))))
            return rules.decide(self.repositories, self.moves, command)
        changes = self.moves.apply(command)
        if isinstance(command, Arrive):
            self.results.update(command.results)
        return changes

    def _expire_results(self, now: int) -> None:
        # `abs`, or a result dated by a clock far ahead would keep all later ones from expiring.
        while self.results and abs(now - next(iter(self.results.values())).at) > RESULT_LIFETIME:
            self.results.popitem(last=False)


def _require_readable(level: int) -> int:
    if level > FORMAT_LEVEL:
        raise MillpondError(
            f"its log is at format level {level}, and this release reads up to {FORMAT_LEVEL}; upgrade"
        )
    return level


def _push_outcome(command: Command) -> PushOutcome | None:
    if isinstance(command, RefusePack):
        return PushOutcome(unpack_error=command.reason)
    return command.outcome if isinstance(command, Push) else None
