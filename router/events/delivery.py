"""Delivers one page of a webhook's events, in order."""

import random
from dataclasses import dataclass

import aiohttp
import structlog

from millpond.cluster.api.events import Events
from millpond.cluster.api.targets import Target
from millpond.cluster.errors import CursorExpired, InvalidRequest, MillpondError
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.access.grants import ADMIN
from millpond.router.catalog import webhooks
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.event_cursors import cursor_in
from millpond.router.events import feed
from millpond.router.fleet.locator import Locator
from millpond.router.proxy.repository_call import RepositoryCall, RepositoryCalls

log = structlog.get_logger()

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 600.0
_PAGE = 100


def pause_after(failures: int) -> float:
    """The jitter keeps the webhooks of one receiver from coming back all at once."""
    return min(FIRST_PAUSE * 2.0 ** min(failures - 1, 20), LONGEST_PAUSE) * random.uniform(0.8, 1)


@dataclass(frozen=True)
class Delivery:
    """An event is sent before the cursor moves past it, so each is delivered at least once."""

    secret: ClusterSecret
    repository_calls: RepositoryCalls
    locator: Locator
    session: aiohttp.ClientSession

    async def deliver_page(self, claim: webhooks.Claim) -> float:
        """Ends the claim. Returns the seconds to wait before looking for due webhooks again."""
        database = self.repository_calls.database
        if (target := Target.unseal(self.secret, claim.target)) is None:
            return await self._fail(
                claim, claim.failures, "it was sealed with another cluster secret; make it again"
            )
        page = await self._next_page(claim)
        async with database.connection() as connection:
            # Reading may have taken longer than the lease, and another router may be further by now.
            is_ours = page is not None and (not page.items or await webhooks.renew(connection, claim))
            if page is None or not is_ours:
                await webhooks.release(connection, claim, is_served=False, pause=FIRST_PAUSE)
                return FIRST_PAUSE
        for count, event in enumerate(page.items):
            if fault := await target.deliver(self.session, event):
                return await self._fail(claim, 0 if count else claim.failures, fault)
            await failpoint("event-delivered", "router")
            async with database.connection() as connection:
                if not await webhooks.advance(connection, claim, cursor_in(event.id, claim.repository_id)):
                    return 0
        async with database.connection() as connection:
            await webhooks.release(connection, claim, is_served=page.next is None)
        return 0

    async def _next_page(self, claim: webhooks.Claim) -> Events | None:
        """None if it cannot be read just now."""
        try:
            repository_call = RepositoryCall(
                self.repository_calls, ADMIN, await self.locator.row(claim.repository_id), ""
            )
            try:
                return await feed.read(repository_call, claim.cursor, _PAGE)
            except (CursorExpired, InvalidRequest):
                to = await feed.past_the_gap(repository_call, claim.cursor)
            log.warning(
                "a webhook has missed events", webhook=claim.id, repository=repository_call.route.path
            )
            async with self.repository_calls.database.connection() as connection:
                await webhooks.skip(connection, claim, to)
        except CatalogUnavailable:
            raise
        except MillpondError as error:
            log.info("cannot read a webhook's events yet", webhook=claim.id, why=str(error))
        return None

    async def _fail(self, claim: webhooks.Claim, earlier_failures: int, why: str) -> float:
        pause = pause_after(earlier_failures + 1)
        log.warning(
            "a webhook's delivery failed", webhook=claim.id, why=why, seconds_to_retry=round(pause, 1)
        )
        async with self.repository_calls.database.connection() as connection:
            await webhooks.note_failure(connection, claim, why, pause)
        return pause
