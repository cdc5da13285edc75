"""Delivers this router's share of the webhooks. It reads feeds as a client does, so no push waits."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import structlog

from millpond.cluster.api.targets import new_session
from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc.events import WATCH, WatchRequest
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.catalog import webhooks
from millpond.router.catalog.database import CatalogUnavailable, Connection
from millpond.router.catalog.polling import poll
from millpond.router.events.delivery import Delivery
from millpond.router.fleet.locator import Locator
from millpond.router.proxy.repository_call import RepositoryCalls

log = structlog.get_logger()

_INTERVAL = 1.0
_MAX_ACTIVE = 256
_WATCH_TIMEOUT, _WATCH_INTERVAL, _WATCH_RETRY = 5.0, 0.05, 0.2


@dataclass
class WebhookDispatcher:
    """Watches the storage sets for new events, and claims and delivers the webhooks that are due.

    `_active` has the ids of those being delivered. `_listeners` has a task for each set while any webhook
    exists.
    """

    owner: int
    secret: ClusterSecret
    repository_calls: RepositoryCalls
    locator: Locator
    _active: set[int] = field(default_factory=set)
    _listeners: dict[int, asyncio.Task[None]] = field(default_factory=dict)
    _wake: asyncio.Event = field(default_factory=asyncio.Event)
    _background: Background = field(default_factory=Background)

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        async with new_session() as session:
            delivery = Delivery(self.secret, self.repository_calls, self.locator, session)
            try:
                await poll(
                    lambda: self._step(delivery), _INTERVAL, self._wake, on_bug="cannot look for webhooks"
                )
            finally:
                await self._background.close()

    async def _step(self, delivery: Delivery) -> None:
        async with self.repository_calls.database.connection() as connection:
            has_any = await webhooks.has_any(connection)
            self._listen_to(set(self.repository_calls.fleet.topology.sets) if has_any else set())
            if not has_any:
                return
            await self._reseal(connection)
            claims = await webhooks.claim(
                connection, self.owner, self._active, _MAX_ACTIVE - len(self._active)
            )
        for claim in claims:
            self._active.add(claim.id)
            self._background.spawn(self._serve(delivery, claim))

    async def _serve(self, delivery: Delivery, claim: webhooks.Claim) -> None:
        try:
            with suppress(CatalogUnavailable):
                asyncio.get_running_loop().call_later(await delivery.deliver_page(claim), self.wake)
        finally:
            self._active.remove(claim.id)

    def _listen_to(self, set_ids: set[int]) -> None:
        for set_id, task in list(self._listeners.items()):
            if set_id not in set_ids or task.done():
                self._listeners.pop(set_id).cancel()
        for set_id in set_ids - self._listeners.keys():
            self._listeners[set_id] = self._background.spawn(self._listen(set_id))

    async def _listen(self, set_id: int) -> None:
        """The first response names every repository that has an event, which covers any that were missed."""
        fleet, since = self.repository_calls.fleet, 0
        for attempt in count():
            while up := fleet.health_now(set_id).up:
                storage, request = up[attempt % len(up)].storage, WatchRequest(set_id, since)
                try:
                    changed = await fleet.rpc.call(storage.url, storage.id, WATCH, request, _WATCH_TIMEOUT)
                    if changed.repository_ids:
                        async with self.repository_calls.database.connection() as connection:
                            if await webhooks.nudge(connection, changed.repository_ids):
                                self.wake()
                except MillpondError:
                    break
                since = changed.index
                await asyncio.sleep(_WATCH_INTERVAL)
            await asyncio.sleep(_WATCH_RETRY)

    async def _reseal(self, connection: Connection) -> None:
        """While the cluster secret is being rotated."""
        for webhook_id, target in await webhooks.targets(connection) if len(self.secret.accepted) > 1 else ():
            if sealed := sealing.resealed(self.secret, target):
                await webhooks.replace_target(connection, webhook_id, sealed)
                log.info("sealed credentials with the new cluster secret", webhook=webhook_id)
