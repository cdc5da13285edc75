"""Carries an intent from the catalog to its log and back.

    record ──> operate ──> finish       the log accepted it
                  ├──────> undo         the log refused it, or certainly never saw it
                  └──────> release      nobody knows yet, and a reconciler tries again

Each step can be repeated by any router, and a crash between two leaves the intent for a reconciler.
"""

import asyncio
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from millpond.cluster.errors import (
    CatalogLost,
    Conflict,
    MillpondError,
    NotFound,
    OutcomeUnknown,
    Unavailable,
)
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import (
    Create,
    Fork,
    Install,
    Operation,
    OperationRequest,
    Storage,
    Summaries,
    Summary,
)
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import trash
from millpond.router.catalog import intents, repositories
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.intents import Intent
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import Failover, RequestKind
from millpond.router.fleet.fleet import Fleet

Outcome = tuple[CatalogRow, Summary] | None
"""The repository as it is afterwards, or None if it is gone."""

BUSY_TIMEOUT = 3.0
"""How long a request waits for an earlier one on the same repository."""
SEND_WINDOW = 120.0
"""Well inside the time that a log keeps results, so a router that wakes from a freeze repeats nothing."""

_UNKNOWN = "The outcome is unknown: the request is recorded, and will be finished as soon as it can be."
_OPERATE = RequestKind(
    writes=True, problem="cannot take writes", unchanged="Nothing was changed", unknown=_UNKNOWN
)


class Executor:
    """Runs intents. The reconciler renews the lease of each one for as long as it is in `active`."""

    def __init__(self, database: Database, fleet: Fleet, owner: int) -> None:
        self._database, self._fleet = database, fleet
        self.owner = owner
        self.active: set[str] = set()
        """The request ids of the intents that this router is working on."""

    async def execute(
        self, set_id: int, operation: Operation, subject: str, idempotency_hash: bytes | None = None
    ) -> Outcome:
        """`subject` is the path of the repository that it is about."""
        intent = Intent(
            secrets.token_hex(16), set_id, operation, 1, idempotency_hash, trash.is_trashed(subject)
        )
        subject = trash.label(subject)
        with self._marked_active(intent):
            intent = await self._record(intent, subject)
            await failpoint("intent-recorded", "router")
            return await self._carry_out(intent, subject)

    async def resume(self, intent: Intent) -> None:
        with self._marked_active(intent):
            await failpoint("intent-taken-over", "router")
            await self._carry_out(intent, trash.known_as(intent.path or f"repository {intent.repository_id}"))

    @contextmanager
    def _marked_active(self, intent: Intent) -> Iterator[None]:
        self.active.add(intent.request_id)
        try:
            yield
        finally:
            self.active.discard(intent.request_id)

    async def _record(self, intent: Intent, subject: str) -> Intent:
        deadline = time.monotonic() + BUSY_TIMEOUT
        while True:
            with suppress(intents.Busy):
                async with self._database.transaction() as transaction:
                    return await intents.record(transaction, intent, self.owner)
            if time.monotonic() > deadline:
                break
            await failpoint("intent-waiting", "router")
            await asyncio.sleep(0.05)
        health = await self._fleet.health(intent.set_id)
        if not health.has_majority:
            raise Unavailable(
                f"{subject} cannot take writes: {health.shortfall}, and an earlier change is waiting. "
                f"Nothing was changed by this request; try again {health.remedy}."
            )
        raise Conflict(f"an earlier change to {subject} is still in progress; try again when it is done")

    async def _carry_out(self, intent: Intent, subject: str) -> Outcome:
        while True:
            with suppress(intents.PlacedElsewhere):
                return await self._carry_out_there(intent, subject)
            intent = await self._follow(intent)

    async def _follow(self, intent: Intent) -> Intent:
        async with self._database.connection() as connection:
            return await intents.follow(connection, intent)

    async def _carry_out_there(self, intent: Intent, subject: str) -> Outcome:
        try:
            intent, summaries = await self._operate(intent, subject)
            _require_own(intent, summaries)
        except OutcomeUnknown:
            with suppress(CatalogUnavailable):
                async with self._database.connection(timeout=1) as connection:
                    await intents.release(connection, intent)
            raise
        except MillpondError as error:
            await failpoint("intent-failed", "router")
            if not await self._undo(intent):
                raise OutcomeUnknown(f"the change to {subject} was interrupted. {_UNKNOWN}") from error
            raise
        await failpoint("intent-logged", "router")
        row = await self._finish(intent, summaries, subject)
        await failpoint("intent-finished", "router")
        summary = next((each for each in summaries if each.id == intent.repository_id), None)
        return (row, summary) if row and summary else None

    async def _operate(self, intent: Intent, subject: str) -> tuple[Intent, Sequence[Summary]]:
        closes_at = time.monotonic() + SEND_WINDOW

        async def attempt(leader: Storage) -> Summaries:
            if time.monotonic() > closes_at:
                raise Unavailable("the request has taken too long to be sent again")
            request = OperationRequest(intent.set_id, intent.request_id, intent.operation)
            try:
                return await self._fleet.rpc.call(leader.url, leader.id, calls.OPERATE, request)
            except NotFound:
                if await self._follow(intent) != intent:
                    raise intents.PlacedElsewhere("the repository has moved") from None
                raise

        async def reroute() -> int:
            nonlocal intent
            intent = await self._follow(intent)
            return intent.set_id

        failover = Failover(self._fleet, _OPERATE, subject)
        # There is no telling how far an earlier owner got.
        failover.uncertain = intent.tenure > 1
        try:
            response = await failover.run(intent.set_id, attempt, reroute)
            return intent, response.repositories
        except CatalogLost:
            # The id is another repository's, so no attempt took effect, and the intent can be undone.
            raise
        except Unavailable as error:
            if failover.uncertain:
                raise OutcomeUnknown(f"{error}. {_UNKNOWN}") from error
            raise

    async def _undo(self, intent: Intent) -> bool:
        with suppress(CatalogUnavailable):
            async with self._database.transaction() as transaction:
                return await intents.undo(transaction, intent)
        return False

    async def _finish(self, intent: Intent, summaries: Sequence[Summary], subject: str) -> CatalogRow | None:
        try:
            async with self._database.transaction() as transaction:
                await intents.finish(transaction, intent, summaries)
                return await repositories.by_id(transaction, intent.repository_id)
        except (CatalogUnavailable, OutcomeUnknown) as error:
            raise OutcomeUnknown(
                f"the storages of {subject} made the change, but the database cannot be reached. "
                "The change will show when it is back."
            ) from error


def _require_own(intent: Intent, summaries: Sequence[Summary]) -> None:
    """A node of the first release answers a create with whatever repository has that id."""
    is_new = isinstance(intent.operation, Create | Fork | Install)
    if is_new and any(each.id == intent.repository_id and each.path != intent.path for each in summaries):
        raise CatalogLost("the database gave out an id that is in use, so it has gone back in time")
