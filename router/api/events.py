"""The endpoints for a repository's events and webhooks."""

from dataclasses import dataclass

import msgspec

from millpond.cluster.api import events
from millpond.cluster.api.models import Page
from millpond.cluster.api.paths import quoted
from millpond.cluster.api.targets import Target
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.git.remotes import shown_url
from millpond.cluster.rpc.events import Cursor
from millpond.cluster.runtime.inflight import until_draining
from millpond.router.catalog import webhooks
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.event_cursors import LATEST, cursor_in
from millpond.router.events import feed
from millpond.router.events.dispatcher import WebhookDispatcher
from millpond.router.proxy.repository_call import RepositoryCall, RepositoryCalls
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

LONGEST_WAIT = 30


@dataclass(frozen=True)
class EventApi:
    """Only a cluster admin may create a webhook, since the routers will call its URL."""

    repository_calls: RepositoryCalls
    dispatcher: WebhookDispatcher

    def endpoints(self) -> list[Endpoint]:
        hooks = "/repositories/{repo}/webhooks"
        return [
            Endpoint(
                "GET",
                "/repositories/{repo}/events",
                name="list_events",
                summary=(
                    "List its ref changes in order: from the oldest, after a cursor, "
                    "or from `cursor=latest` on"
                ),
                handler=self._events,
                needs="read",
                response=events.Events,
                paged=True,
                query={
                    "wait": f"While there is no event, wait this many seconds for one: up to {LONGEST_WAIT}."
                },
            ),
            Endpoint(
                "POST",
                hooks,
                name="create_webhook",
                summary="Have its events sent to a URL. The secret is shown only this once",
                handler=self._create,
                needs="cluster",
                response=events.NewWebhook,
                body=events.CreateWebhook,
                status=201,
            ),
            Endpoint(
                "GET",
                hooks,
                name="list_webhooks",
                summary="List its webhooks, and how far each is",
                handler=self._list,
                needs="admin",
                response=Page[events.Webhook],
                paged=True,
            ),
            Endpoint(
                "DELETE",
                f"{hooks}/{{id}}",
                name="delete_webhook",
                summary="Delete a webhook",
                handler=self._delete,
                needs="cluster",
            ),
        ]

    async def _events(self, call: ApiCall[None]) -> events.Events:
        paging, text = codec.Paging.of(call.request), call.request.query.get("wait", "0")
        if (wait := codec.number(text, LONGEST_WAIT)) is None:
            raise InvalidRequest(f"wait must be a number of seconds up to {LONGEST_WAIT}, not {quoted(text)}")
        repository_call = await self.repository_calls.open(call)
        after = await _cursor(repository_call, paging.cursor) if paging.cursor else None
        if wait:
            async with until_draining():
                return await feed.read(repository_call, after, paging.limit, wait)
        return await feed.read(repository_call, after, paging.limit)

    async def _create(self, call: ApiCall[events.CreateWebhook]) -> events.NewWebhook:
        request, repository_call = call.body, await self.repository_calls.open(call)
        target = Target.parse(request.url, request.secret)
        after = await _cursor(repository_call, LATEST if request.cursor is None else request.cursor)
        # This raises if the feed has a gap after the cursor.
        await feed.read(repository_call, after, 0)
        sealed = target.seal(self.dispatcher.secret)
        async with self.repository_calls.database.transaction() as transaction:
            made = await webhooks.add(transaction, call.repository.id, sealed, shown_url(target.url), after)
        self.dispatcher.wake()
        return events.NewWebhook(**msgspec.structs.asdict(made), secret=target.secret)

    async def _list(self, call: ApiCall[None]) -> Page[events.Webhook]:
        paging = codec.Paging.of(call.request)
        last_id = paging.last_id
        async with self.repository_calls.database.connection() as connection:
            return paging.by_id(
                [each for each in await webhooks.of(connection, call.repository.id) if each.id > last_id]
            )

    async def _delete(self, call: ApiCall[None]) -> None:
        webhook_id = codec.number(call.parameter("id"), MAX_ID)
        async with self.repository_calls.database.connection() as connection:
            if webhook_id is None or not await webhooks.remove(connection, call.repository.id, webhook_id):
                raise NotFound(f"{call.repository.path} has no webhook {quoted(call.parameter('id'))}")


async def _cursor(repository_call: RepositoryCall, text: str) -> Cursor:
    return await feed.end_of(repository_call) if text == LATEST else cursor_in(text, repository_call.route.id)
