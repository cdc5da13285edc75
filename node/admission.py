"""Bounds the work that a node takes on at once, and the queue in front of it."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from millpond.cluster.errors import Overloaded, RepositoryBusy
from millpond.cluster.rpc.messages import GitRequest
from millpond.node.config import NodeConfig


class Admission:
    """A concurrency limit with a queue. Requests get slots in order of arrival.

    No repository gets more than its share of the slots or of the queue. A request stays queued only while the
    node or its repository has no free slot.
    """

    def __init__(self, config: NodeConfig, work: str, slots: int) -> None:
        self._node = config.name
        self._work = work
        self._timeout = config.queue_timeout
        self._slots = slots
        self._queue_length = config.queue_length
        self._slots_each = math.ceil(slots * config.repository_share)
        self._queue_length_each = math.ceil(config.queue_length * config.repository_share)
        self.running = 0
        self._running_in: Counter[int] = Counter()
        self._queue: dict[asyncio.Future[None], int] = {}
        self._queued_in: Counter[int] = Counter()

    @property
    def queued(self) -> int:
        return len(self._queue)

    def require_room(self, route: GitRequest) -> None:
        """Raise what `slot` would raise at once."""
        if self._has_slot(route.repository_id):
            return
        if (
            self.queued >= self._queue_length
            or self._queued_in[route.repository_id] >= self._queue_length_each
        ):
            raise self._refusal(route, "the queue is full")

    @asynccontextmanager
    async def slot(self, route: GitRequest) -> AsyncIterator[None]:
        self.require_room(route)
        if self._has_slot(route.repository_id):
            self._take(route.repository_id)
        else:
            await self._wait(route)
        try:
            yield
        finally:
            self._release(route.repository_id)

    @contextmanager
    def lent(self, repository_id: int) -> Iterator[None]:
        """Free a slot while its holder only waits. It gets the slot back at once, even over the limit."""
        self._release(repository_id)
        try:
            yield
        finally:
            self._take(repository_id)

    async def _wait(self, route: GitRequest) -> None:
        granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._queue[granted] = route.repository_id
        self._queued_in[route.repository_id] += 1
        try:
            await asyncio.wait([granted], timeout=self._timeout)
        except asyncio.CancelledError:
            if granted.done():
                self._release(route.repository_id)
            raise
        finally:
            if not granted.done():
                self._leave_queue(granted)
        if not granted.done():
            raise self._refusal(route, f"none ended within {self._timeout:g} s")

    def _has_slot(self, repository_id: int) -> bool:
        return self.running < self._slots and self._running_in[repository_id] < self._slots_each

    def _take(self, repository_id: int) -> None:
        self.running += 1
        self._running_in[repository_id] += 1

    def _release(self, repository_id: int) -> None:
        self.running -= 1
        _count_down(self._running_in, repository_id)
        if granted := next(
            (granted for granted, waiting_for in self._queue.items() if self._has_slot(waiting_for)), None
        ):
            self._take(self._leave_queue(granted))
            granted.set_result(None)

    def _leave_queue(self, granted: asyncio.Future[None]) -> int:
        repository_id = self._queue.pop(granted)
        _count_down(self._queued_in, repository_id)
        return repository_id

    def _refusal(self, route: GitRequest, why: str) -> Overloaded:
        advice = f"and {why}. Nothing was changed; try again in {Overloaded.retry_after} s."
        if (own := self._running_in[route.repository_id]) >= self._slots_each:
            return RepositoryBusy(
                f"{route.path} is busy: it has {own} {self._work} on {self._node}, {advice}"
            )
        return Overloaded(f"{self._node} is busy: it has {self.running} {self._work}, {advice}")


def _count_down(counts: Counter[int], key: int) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]


@dataclass(frozen=True)
class Admissions:
    """The node's concurrency limits, one for each kind of work."""

    fetches: Admission
    """Responses on their way to a client, from git or from the cache."""
    packs: Admission
    """Those fetches that have a git process."""
    pushes: Admission
    browsing: Admission
    """Reads through the API."""
    checks: Admission
    """Pushes that wait for a pre-receive check. They have no slot in `pushes` meanwhile."""

    @classmethod
    def of(cls, config: NodeConfig) -> "Admissions":
        return cls(
            Admission(config, "fetches under way", config.fetch_concurrency),
            Admission(config, "packs being built", config.pack_concurrency),
            Admission(config, "pushes under way", config.push_concurrency),
            Admission(config, "API reads under way", config.browse_concurrency),
            Admission(config, "pre-receive checks under way", config.pre_receive_concurrency),
        )

    @property
    def queued(self) -> int:
        return sum(
            each.queued for each in (self.fetches, self.packs, self.pushes, self.browsing, self.checks)
        )
