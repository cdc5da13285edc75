"""A job as the code that does it sees it: where to report, and whether to stop."""

import time
from collections import deque
from collections.abc import Hashable

from millpond.cluster.api.models import Progress
from millpond.cluster.errors import MillpondError

_RATE_WINDOW = 5.0


class Cancelled(MillpondError):
    code, status = "cancelled", 409


class JobContext:
    """A job writes its progress here. The runner copies that to the catalog, and sets `cancelling`.

    `job_id` is None for work that is done within a request, with no job recorded.
    """

    def __init__(self, job_id: int | None = None) -> None:
        self.job_id = job_id
        self.cancelling = False
        self.step = ""
        self.items_done = self.items_total = 0
        self._bytes: dict[Hashable, tuple[int, int]] = {}
        self._samples: deque[tuple[float, int]] = deque()

    def stop_if_cancelled(self) -> None:
        if self.cancelling:
            raise Cancelled("the job was cancelled")

    def count_bytes(self, part: Hashable, done: int, total: int) -> None:
        self._bytes[part] = done, total

    def bytes_of(self, part: Hashable) -> int:
        return self._bytes.get(part, (0, 0))[0]

    def progress(self) -> Progress:
        done, total = (sum(pair[side] for pair in self._bytes.values()) for side in (0, 1))
        now = time.monotonic()
        self._samples.append((now, done))
        while len(self._samples) > 2 and now - self._samples[0][0] > _RATE_WINDOW:
            self._samples.popleft()
        then, done_then = self._samples[0]
        rate = max(0, int((done - done_then) / (now - then))) if now > then else 0
        left = (total - done) // rate if rate and total >= done else None
        return Progress(self.step, done, total, rate, left, self.items_done, self.items_total)
