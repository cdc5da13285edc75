"""Finds out, from what witnesses know to be committed, that a member's disk has gone back in time."""

from collections.abc import Mapping

from millpond.cluster.positions import START, LogPosition, Positions, merge
from millpond.cluster.raft.log import Log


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
        self._expected: LogPosition | None = None
        """The newest entry that a router has named, until this member holds it."""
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
    def lacks_entry(self) -> int | None:
        """The index of the newest known entry, if the log lacks it, as a lagging follower's log may too."""
        return None if self._holds(self.newest) else self.newest.entry

    @property
    def may_lead(self) -> bool:
        return self.rolled_back is None and self.lacks_entry is None

    @property
    def may_acknowledge(self) -> bool:
        """A member that has only forgotten entries may still acknowledge, or it could never catch up."""
        return self._overwritten is None

    @property
    def rolled_back(self) -> str | None:
        """Why this member must neither vote nor confirm a leader."""
        if self._overwritten:
            return f"its log went back in time, and went on without committed entry {self._overwritten.entry}"
        if self._forgotten:
            return f"its log went back in time: it once had entry {self._forgotten.entry}, and has lost it"
        return None

    def may_vote_for(self, last_term: int, last_index: int) -> bool:
        return self.rolled_back is None and (last_term, last_index) >= self.newest

    def learn(self, positions: Mapping[str, LogPosition], *, from_router: bool) -> None:
        own = positions.get(self._me, START)
        # If this member has since committed past that position, it has nothing left to catch up with.
        if own > self.position and not self._holds(own):
            self._forgotten = own
        # Only a router's positions can stop a set that serves. A peer that differs finds that it diverged.
        if from_router:
            self._check_expected()
            self._expected = max(self._expected or START, START, *positions.values())
            self._check_expected()
        merge(self.known, positions)
        merge(self.known, {self._me: self.position})

    def leader_committed(self, index: int) -> None:
        self._leaders_commit = max(self._leaders_commit, index)

    def check(self) -> None:
        """To be called after the log has changed."""
        self._check_expected()
        if self._forgotten is None or self.lacks_entry is not None:
            return
        # It may have acknowledged more than any witness knows, so it must catch up with the current leader.
        position = self.position
        if position.term == self._log.term and position.entry >= self._leaders_commit > 0:
            self._forgotten = None

    def _check_expected(self) -> None:
        if self._expected is None:
            return
        if self._holds(self._expected):
            self._expected = None
        elif self._expected < self.position:
            self._overwritten, self._expected = self._expected, None

    def _holds(self, position: LogPosition) -> bool:
        return self._log.may_hold(position.entry, position.term)
