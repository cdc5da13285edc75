"""Sends one request to a storage set, and retries it on other nodes when one fails.

Time is counted only while something is wrong. A call to a healthy node may take as long as it needs.
"""

import asyncio
import hashlib
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from millpond.cluster.errors import (
    CatalogLost,
    MillpondError,
    OriginFailed,
    OutcomeUnknown,
    Overloaded,
    ReplicaBehind,
    StaleRoute,
    StorageFull,
    Unavailable,
)
from millpond.cluster.rpc.calls import Call, ResponseT
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.rpc.messages import SetMessage, Storage
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import SetHealth
from millpond.router.fleet.node import Node

T = TypeVar("T")
S = TypeVar("S", bound=SetMessage)

TIMEOUT = 6.0
CATCH_UP_TIMEOUT = 60.0
SILENCE_WHILE_RESPONDING = 15.0
REROUTE_AFTER = 1.0
WATCH_INTERVAL = 0.1
MAX_RECOVERIES = 5
MAX_NODE_FAULTS = 3
AFFINITY_MARGIN = 32
"""How many more requests a node may have than another, and still get those that its cache may answer."""


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestKind:
    """How a request is retried, and the words of its error message if every attempt fails."""

    writes: bool
    """A write goes to the leader only, and an interrupted attempt leaves its outcome unknown until a retry
    gets a result. So it must be safe to repeat. A read goes to any member, and is simply tried again."""
    problem: str
    """Follows the repository's path, as in `acme/app cannot take writes`."""
    retry: str = "try again"
    """What the user should do, if no attempt took effect."""
    unchanged: str = ""
    """Comes before `retry`, to say that no attempt took effect."""
    unknown: str = ""
    """Takes the place of both, if an attempt may have taken effect."""
    precedes_write: bool = False
    """A read for which the leader is asked first, since only it knows whether the write would be admitted."""


READ = RequestKind(writes=False, problem="cannot be read")


class Failover:
    """The attempts of one request.

    It raises a node's final refusal, or Unavailable if no attempt can have taken effect, or else
    OutcomeUnknown. It gives up once the set has been failing for `timeout`, counted from `_failing_since`.
    """

    def __init__(
        self,
        fleet: Fleet,
        request_kind: RequestKind,
        subject: str,
        *,
        timeout: float = TIMEOUT,
        affinity: int | None = None,
    ) -> None:
        """Reads with the same `affinity` go to the same node, from any router."""
        self._fleet = fleet
        self._request_kind = request_kind
        self.subject = subject
        self._timeout = timeout
        self._affinity = affinity
        self._overload: Overloaded | None = None
        self.uncertain = False
        """An attempt may have taken effect. Only a node's final result settles that."""
        self.is_responding = False
        """Set by an attempt once the client has seen part of its response, which rules out another."""
        self._began = time.monotonic()
        self._failing_since: float | None = None
        self._behind_since = math.inf
        self._recoveries = self._node_faults = 0
        self._cause = "they have no leader"

    async def call(self, rpc_call: Call[S, ResponseT], request: S) -> ResponseT:
        async def attempt(storage: Storage) -> ResponseT:
            return await self._fleet.rpc.call(storage.url, storage.id, rpc_call, request)

        return await self.run(request.set_id, attempt)

    async def run(
        self,
        set_id: int,
        attempt: Callable[[Storage], Awaitable[T]],
        reroute: Callable[[], Awaitable[int]] | None = None,
    ) -> T:
        """`reroute` asks the catalog again, and returns the set to go on with."""
        tried: set[Node] = set()
        route_checked = False
        while True:
            health = await self._fleet.health(set_id)
            self._observe(health)
            stale = set_id in self._fleet.topology.retired
            if node := self._choose(health, tried):
                try:
                    return await self._watch(set_id, health, node, attempt)
                except MillpondError as error:
                    if self.is_responding or not self._record_failure(error, node):
                        raise
                    stale = isinstance(error, StaleRoute)
                tried.add(node)
            elif self._overload and not self.uncertain:
                raise self._overload
            else:
                self._note_failing()
                tried.clear()
            self._fleet.poll_now(health)
            if self._failing_for >= self._timeout or self._node_faults >= MAX_NODE_FAULTS:
                raise self._failure(await self._fleet.health(set_id))
            # A set that is down cannot say that a route is stale, so the catalog is asked once anyway.
            if reroute and (stale or (not route_checked and self._failing_for > REROUTE_AFTER)):
                route_checked = True
                set_id = await self._reroute(set_id, reroute, stale)
            if not node:
                await asyncio.sleep(0.02 if self._failing_for < 1 else 0.1)

    def _choose(self, health: SetHealth, tried: set[Node]) -> Node | None:
        leader = health.leader
        if not self._request_kind.writes:
            untried = [node for node in health.up if node not in tried]
            if self._request_kind.precedes_write and (self._overload or leader in untried):
                return None if self._overload else leader
            if self._affinity is not None and untried:
                preferred = max(untried, key=self._affinity_score)
                if preferred.busy - min(node.busy for node in untried) < AFFINITY_MARGIN:
                    return preferred
            return min(untried, key=lambda node: (node.busy, node is not leader), default=None)
        # A leader that has just lost its majority would leave the outcome unknown. One that still leads
        # seconds later has a majority that this router cannot see.
        if leader not in tried and (health.has_majority or self._failing_for > self._timeout / 2):
            return leader
        return None

    def _affinity_score(self, node: Node) -> bytes:
        return hashlib.sha256(f"{self._affinity} {node.storage.id}".encode()).digest()

    async def _watch(
        self, set_id: int, before: SetHealth, node: Node, attempt: Callable[[Storage], Awaitable[T]]
    ) -> T:
        loop, started = asyncio.get_running_loop(), time.monotonic()
        abandoned_because: str | None = None
        timer: asyncio.TimerHandle

        def check() -> None:
            nonlocal timer, abandoned_because
            health = self._fleet.health_now(set_id)
            health.note_use()
            self._observe(health, attempt_age=time.monotonic() - started)
            if abandoned_because := self._reason_to_abandon(node, before, health):
                scope.reschedule(0)
            else:
                timer = loop.call_later(WATCH_INTERVAL, check)

        before.note_use()
        timer = loop.call_later(WATCH_INTERVAL, check)
        node.busy += 1
        try:
            async with asyncio.timeout(None) as scope:
                return await attempt(node.storage)
        except TimeoutError:
            raise Interrupted(abandoned_because or "it timed out") from None
        finally:
            timer.cancel()
            node.busy -= 1

    def _reason_to_abandon(self, node: Node, before: SetHealth, now: SetHealth) -> str | None:
        """Why an attempt is no longer worth waiting for."""
        if self.is_responding:
            return "it went silent" if time.monotonic() - node.heard_at > SILENCE_WHILE_RESPONDING else None
        if node not in now.up:
            return "it went silent"
        if self._request_kind.writes and now.term > before.term and now.leader is not node:
            return "it was deposed"
        if now.leader_id is None and self._failing_for >= self._timeout:
            return "it has no leader"
        return None

    def _observe(self, health: SetHealth, attempt_age: float = 0) -> None:
        if not health.has_majority:
            # Nodes that hang are missed only seconds later, and the client has waited all that time.
            self._note_failing(since=max(self._began, self._fleet.missing_since(health)))
        elif health.state == "unavailable":
            self._note_failing()
        elif self._failing_since and attempt_age > self._timeout / 2 and self._recoveries < MAX_RECOVERIES:
            # A long push that has outlived one leader gets the full timeout with the next.
            self._failing_since = None
            self._recoveries += 1

    def _record_failure(self, error: MillpondError, node: Node) -> bool:
        """Returns False if the error is final, and must not be retried."""
        if isinstance(error, Overloaded):
            self._overload = error
        elif (
            error.status < 500
            or isinstance(error, OriginFailed | CatalogLost)
            or (isinstance(error, StorageFull) and not self.uncertain)
        ):
            return False
        now = time.monotonic()
        self._cause = f"{node.storage.name}: {error}"
        if not isinstance(error, Unavailable):
            self.uncertain = self._request_kind.writes
            self._node_faults += not isinstance(error, Interrupted | OutcomeUnknown)
        if isinstance(error, ReplicaBehind):
            self._behind_since = min(self._behind_since, now)
            self._failing_since = min(now, self._behind_since + CATCH_UP_TIMEOUT - self._timeout)
        # The wait in one node's queue must not use up the timeout for the next.
        if self.uncertain or not isinstance(error, Overloaded):
            self._note_failing()
        return True

    async def _reroute(self, set_id: int, reroute: Callable[[], Awaitable[int]], stale: bool) -> int:
        try:
            return await reroute()
        except MillpondError as error:
            if not stale and (self.uncertain or isinstance(error, CatalogUnavailable)):
                return set_id
            if self.uncertain:
                raise OutcomeUnknown(f"{error}. {self._request_kind.unknown}") from error
            raise

    def _note_failing(self, since: float = math.inf) -> None:
        self._failing_since = min(since, self._failing_since or time.monotonic())

    @property
    def _failing_for(self) -> float:
        return 0 if self._failing_since is None else time.monotonic() - self._failing_since

    def _failure(self, health: SetHealth) -> MillpondError:
        request_kind = self._request_kind
        if health.has_majority:
            down = f"; {health.absences}" if health.absences else ""
            reason, when = f"its storages are not ready ({self._cause}{down})", "shortly"
        else:
            reason, when = health.shortfall, health.remedy
        problem = f"{self.subject} {request_kind.problem}: {reason}."
        if self.uncertain:
            return OutcomeUnknown(f"{problem} {request_kind.unknown}")
        advice = (
            f"{request_kind.unchanged}; {request_kind.retry}"
            if request_kind.unchanged
            else request_kind.retry.capitalize()
        )
        return Unavailable(f"{problem} {advice} {when}.")
