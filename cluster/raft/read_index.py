"""A member's own read barriers, by Raft's ReadIndex method."""

import math
from dataclasses import dataclass
from random import Random

from millpond.cluster.raft.settings import Timing


@dataclass(frozen=True)
class ReadEnded:
    ticket: int
    passed: bool


@dataclass
class _Barrier:
    until: float
    index: int | None = None
    """The read index, once the leader has given it."""


class ReadBarriers:
    """The barriers that are waiting, oldest first. Those that begin in the same step share a ticket.

    A barrier takes its index only from a request that was sent after the barrier began. It passes when that
    index is applied, and fails at its timeout.
    """

    def __init__(self, timing: Timing, random: Random) -> None:
        self._timing = timing
        # Random, so that a response from before this member restarted matches no ticket.
        self._ticket = random.getrandbits(62)
        self._ticket_is_open = False
        self._barriers: dict[int, _Barrier] = {}
        self._asked: tuple[int, int] | None = None
        self._ask_again_at = math.inf

    @property
    def due(self) -> float:
        for oldest in self._barriers.values():
            return min(oldest.until, self._ask_again_at)
        return math.inf

    def begin(self, now: float) -> int:
        if not self._ticket_is_open:
            self._ticket_is_open = True
            self._ticket += 1
            self._barriers[self._ticket] = _Barrier(now + self._timing.read_timeout)
        return self._ticket

    def ticket_to_request(self, term: int, leader_known: bool, now: float) -> int | None:
        """The ticket to send to the leader now, if any. The response serves earlier tickets too."""
        self._ticket_is_open = False
        newest = self._barriers.get(self._ticket)
        if newest is None or newest.index is not None or not leader_known:
            self._asked, self._ask_again_at = None, math.inf
            return None
        if self._asked == (term, self._ticket) and now < self._ask_again_at:
            return None
        self._asked, self._ask_again_at = (term, self._ticket), now + self._timing.heartbeat
        return self._ticket

    def set_index(self, ticket: int, index: int) -> None:
        if ticket not in self._barriers:
            return
        for earlier, barrier in self._barriers.items():
            if earlier <= ticket and barrier.index is None:
                barrier.index = index

    def take_ended(self, applied: int, now: float) -> list[ReadEnded]:
        ended = []
        for ticket, barrier in self._barriers.items():
            passed = barrier.index is not None and barrier.index <= applied
            if passed or now >= barrier.until:
                ended.append(ReadEnded(ticket, passed))
        for read in ended:
            del self._barriers[read.ticket]
        return ended
