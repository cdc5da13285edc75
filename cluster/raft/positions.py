"""What others know to be committed, by which a member finds out that its disk has gone back in time."""

from collections.abc import Mapping
from typing import NamedTuple

from millpond.cluster.raft.log import Log


class LogPosition(NamedTuple):
    """A committed entry. Of two positions in one log, the later one compares as greater."""

    term: int
    entry: int
    """Its index."""


START = LogPosition(0, 0)

Positions = dict[str, LogPosition]
"""By storage id: the last committed entry that each member is known to have had on its disk."""


def merge(known: Positions, news: Mapping[str, LogPosition]) -> None:
    for member, position in news.items():
        if position > known.get(member, START):
            known[member] = position


class RollbackGuard:
    """Raft trusts each disk to keep what it has acknowledged. This makes up for one that has not.

    While every disk is sound, the guard refuses only what Raft would refuse too: every member that can win an
    election holds every committed entry, and no member lacks its own position.
    """

    def __init__(self, me: str, log: Log) -> None:
        self._me, self._log = me, log
        self.known: Positions = {}
        """Each position only ever grows."""
        self._forgotten: LogPosition | None = None
        """An entry that this member once had. Set until it has caught up with a leader."""
        self._overwritten: LogPosition | None = None
        """An entry that a client may have been told of, in whose place this member has committed another."""
        self._leaders_commit = 0

    @property
    def position(self) -> LogPosition:
        log = self._log
        index = max(min(log.commit, log.synced_index), log.base_index)
        return LogPosition(log.term_at(index), index)

    @property
    def newest(self) -> LogPosition:
        return max(self.known.values(), default=START)

    @property
    def may_lead(self) -> bool:
        return self.rolled_back is None and self._holds(self.newest)

    @property
    def rolled_back(self) -> str | None:
        """Why this member must neither vote nor count."""
        if self._overwritten:
            return f"its log went back in time, and went on without committed entry {self._overwritten.entry}"
        if self._forgotten:
            return f"its log went back in time: it once had entry {self._forgotten.entry}, and has lost it"
        return None

    def learn(self, positions: Mapping[str, LogPosition], *, from_router: bool) -> None:
        own, newest = positions.get(self._me, START), max(positions.values(), default=START)
        if not self._holds(own):
            self._forgotten = own
        # A peer's word is not enough to stop a set that serves: that peer finds that it has diverged.
        if from_router and newest < self.position and not self._holds(newest):
            self._overwritten = newest
        merge(self.known, positions)

    def leader_committed(self, index: int) -> None:
        self._leaders_commit = max(self._leaders_commit, index)

    def check_caught_up(self) -> None:
        """It may have acknowledged more than anyone knows, so only a leader of this term can say."""
        if self._forgotten is None:
            return
        position = self.position
        if position.term == self._log.term and position.entry >= self._leaders_commit > 0:
            self._forgotten = None if self._holds(self.newest) else self._forgotten

    def _holds(self, position: LogPosition) -> bool:
        log = self._log
        if position.entry < log.base_index:
            return position.term <= log.base_term
        return log.holds(position.entry, position.term)
