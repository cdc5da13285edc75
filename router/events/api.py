"""The routes for a repository's events and webhooks."""

from dataclasses import dataclass

import msgspec

from millpond.cluster import sealing
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.rpc.events import Cursor
from millpond.cluster.traffic import until_draining
from millpond.router.api import codec
from millpond.router.api.endpoint import Call, Endpoint
from millpond.router.api.models import Page
from millpond.router.api.passage import Passage, Passages
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.events import feed, models, table
from millpond.router.events.courier import Courier
from millpond.router.events.targets import Target
from millpond.router.paths import quoted

LONGEST_WAIT = 30


@dataclass(frozen=True)
class EventApi:
    passages: Passages
    courier: Courier

    def endpoints(self) -> list[Endpoint]:
        hooks = "/repositories/{repo}/webhooks"
        return [
            Endpoint(
                "GET",
                "/repositories/{repo}/events",
                "list_events",
                "List its ref changes in order: from the oldest, after a cursor, or from `cursor=latest` on",
                self._events,
                "read",
                models.Events,
                paged=True,
                query={
                    "wait": f"While there is no event, wait this many seconds for one: up to {LONGEST_WAIT}."
                },
            ),
            Endpoint(
                "POST",
                hooks,
                "create_webhook",
                "Have its events sent to a URL. The secret is shown only this once",
                self._create,
                "cluster",
                models.NewWebhook,
                models.CreateWebhook,
                status=201,
            ),
            Endpoint(
                "GET",
                hooks,
                "list_webhooks",
                "List its webhooks, and how far each is",
                self._list,
                "admin",
                Page[models.Webhook],
                paged=True,
            ),
            Endpoint(
                "DELETE", f"{hooks}/{{id}}", "delete_webhook", "Delete a webhook", self._delete, "cluster"
            ),
        ]

    async def _events(self, call: Call[None]) -> models.Events:
        paging, text = codec.Paging.of(call.request), call.request.query.get("wait", "0")
        if (wait := codec.number(text, LONGEST_WAIT)) is None:
            raise InvalidRequest(f"wait must be a number of seconds up to {LONGEST_WAIT}, not {quoted(text)}")
        passage = await self.passages.open(call)
        after = await _cursor(passage, paging.cursor) if paging.cursor else None
        if wait:
            async with until_draining():
                return await feed.read(passage, after, paging.limit, wait)
        return await feed.read(passage, after, paging.limit)

    async def _create(self, call: Call[models.CreateWebhook]) -> models.NewWebhook:
        wish, passage = call.body, await self.passages.open(call)
        target = Target.parse(wish.url, wish.secret)
        after = await _cursor(passage, feed.LATEST if wish.cursor is None else wish.cursor)
        # It refuses a cursor from which the feed does not go on.
        await feed.read(passage, after, 0)
        sealed = sealing.seal(self.courier.secret, msgspec.json.encode(target))
        async with self.passages.database.transaction() as transaction:
            made = await table.add(
                transaction, call.repository.id, sealed, models.shown_url(target.url), after
            )
        self.courier.look_now()
        return models.NewWebhook(**msgspec.structs.asdict(made), secret=target.secret)

    async def _list(self, call: Call[None]) -> Page[models.Webhook]:
        paging = codec.Paging.of(call.request)
        last_id = paging.last_id
        async with self.passages.database.connection() as connection:
            return paging.by_id(
                [each for each in await table.of(connection, call.repository.id) if each.id > last_id]
            )

    async def _delete(self, call: Call[None]) -> None:
        webhook_id = codec.number(call.parameter("id"), MAX_ID)
        async with self.passages.database.connection() as connection:
            if webhook_id is None or not await table.remove(connection, call.repository.id, webhook_id):
                raise NotFound(f"{call.repository.path} has no webhook {quoted(call.parameter('id'))}")


async def _cursor(passage: Passage, text: str) -> Cursor:
    return await feed.end_of(passage) if text == feed.LATEST else feed.cursor_in(text, passage.route.id)
