"""What one member of a set has reported lately, which tells a lasting fault from a moment's lag."""

from collections import deque
from collections.abc import Callable, Mapping

from millpond.cluster.rpc.messages import STUCK_AFTER, SetStatus
from millpond.cluster.state.records import Move

_SAMPLE_INTERVAL = 0.4
_DIGESTS_KEPT = 256
"""Members of a busy set are seldom polled at the same index, so it takes many for two to share one."""


class History:
    """A member's recent reports, oldest first. The node was online throughout: going offline ends it."""

    def __init__(self, now: float, report: SetStatus) -> None:
        self._samples = deque([(now, report)])
        self.digests: dict[int, int] = {}
        """By applied index."""
        self.add(now, report)

    def add(self, now: float, report: SetStatus) -> None:
        self.heard_at, self.latest = now, report
        if now - self._samples[-1][0] >= _SAMPLE_INTERVAL:
            self._samples.append((now, report))
        while len(self._samples) > 1 and self._samples[1][0] < now - 2 * STUCK_AFTER:
            self._samples.popleft()
        if report.digest is not None and report.failure is None and report.rolled_back is None:
            self.digests[report.applied] = report.digest
            if len(self.digests) > _DIGESTS_KEPT:
                del self.digests[next(iter(self.digests))]

    def lasts(self, condition: Callable[[SetStatus], bool]) -> bool:
        """Whether it holds now, and has in every report for STUCK_AFTER."""
        for at, report in ((self.heard_at, self.latest), *reversed(self._samples)):
            if not condition(report):
                return False
            if at <= self.heard_at - STUCK_AFTER:
                return True
        return False

    def has_had(self, move: Move) -> bool:
        return self.lasts(lambda report: move in report.moves)

    def applied_by(self, moment: float) -> int:
        return next((report.applied for at, report in reversed(self._samples) if at <= moment), 0)

    def agrees_with(self, other: "History") -> bool | None:
        """At the latest index at which both were seen. None if there is none."""
        index = max(self.digests.keys() & other.digests.keys(), default=None)
        return None if index is None else self.digests[index] == other.digests[index]


def extended(
    known: Mapping[int, History], now: float, reports: Mapping[int, SetStatus]
) -> dict[int, History]:
    """By set, for just the sets that are reported."""
    for set_id in known.keys() & reports.keys():
        known[set_id].add(now, reports[set_id])
    return {set_id: known.get(set_id) or History(now, report) for set_id, report in reports.items()}
