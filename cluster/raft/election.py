"""When to stand for election, and the pre-vote that comes first."""

from random import Random

from millpond.cluster.raft.settings import Timing


class Election:
    """One member's election timer, and its count of pre-votes."""

    def __init__(self, timing: Timing, random: Random, now: float) -> None:
        self._timing = timing
        self._random = random
        self._leader_alive_until = now
        self._supporters: set[str] | None = None
        """Who has granted a pre-vote. None unless a pre-vote is under way."""
        self._timeout = timing.election_retry
        """The wait while no leader is known. It doubles each term, up to `election_timeout`."""
        self.due = now
        """When to begin the next pre-vote."""

    def leader_is_alive(self, now: float) -> bool:
        """Whether the leader was heard so recently that this member refuses pre-votes."""
        return now < self._leader_alive_until

    def leader_heard(self, now: float) -> None:
        self._leader_alive_until = now + self._timing.election_timeout
        self._supporters = None
        self._timeout = self._timing.election_retry
        self._wait(now, self._timing.election_timeout)

    def leader_lost(self, now: float, rank: int) -> None:
        """All followers see a dead leader's connections close at once, so they take turns by `rank`."""
        self._leader_alive_until = now
        self.due = now + self._timing.election_retry * (0.2 + 0.7 * rank)

    def term_began(self, now: float) -> None:
        self._leader_alive_until = now
        self._supporters = None
        # On slow disks a fixed short wait would cut off every election before its votes were synced.
        self._timeout = min(2 * self._timeout, self._timing.election_timeout)
        self.postpone(now)

    def postpone(self, now: float) -> None:
        self._wait(now, self._timeout)

    def hurry(self, now: float) -> None:
        self.due = min(self.due, now + self._timing.election_retry * self._random.uniform(0.1, 1))

    def begin_pre_vote(self, now: float) -> None:
        self._supporters = set()
        self.postpone(now)

    def count_pre_vote(self, supporter: str) -> int:
        """The number of supporters, this member included. 0 unless a pre-vote is under way."""
        if self._supporters is None:
            return 0
        self._supporters.add(supporter)
        return 1 + len(self._supporters)

    def _wait(self, now: float, least: float) -> None:
        self.due = now + least * self._random.uniform(1, 1.5)
