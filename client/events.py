"""A repository's events and webhooks, from Python."""

import time
from collections.abc import Iterator

from millpond.client.paging import Calls, repository_route, with_query
from millpond.cluster.api.events import CreateWebhook, Event, Events, NewWebhook, Webhook
from millpond.cluster.api.models import PREFIX, Page
from millpond.cluster.errors import Unavailable

_WAIT = 20
_TIMEOUT, _PAUSE = 60.0, 0.5


class Feed:
    """A cursor is an event's id, a page's `cursor`, or "latest". With None, the oldest event comes first."""

    def __init__(self, calls: Calls, repository: int | str) -> None:
        self._calls, self._route = calls, repository_route(repository)

    def page(self, cursor: str | None = None, *, limit: int | None = None, wait: int = 0) -> Events:
        """With no event it waits up to `wait` seconds. Raises CursorExpired rather than skip any."""
        route = with_query(f"{self._route}/events", cursor=cursor, limit=limit, wait=wait or None)
        return self._calls.patiently("GET", route, Events)

    def events(self, cursor: str | None = None, *, follow: bool = False) -> Iterator[Event]:
        """Those that there are. With `follow` it goes on, and yields each new one as it comes."""
        page = self.page(cursor)
        yield from page.items
        while follow or page.next is not None:
            page = self._await_page(page.cursor) if follow else self.page(page.cursor)
            yield from page.items

    def create_webhook(self, url: str, *, secret: str | None = None, cursor: str | None = None) -> NewWebhook:
        """It gets the events from now on, or those after `cursor`. Only this answer has the secret."""
        return self._calls.call(
            "POST", f"{self._route}/webhooks", NewWebhook, CreateWebhook(url, secret, cursor)
        )

    def list_webhooks(self) -> Iterator[Webhook]:
        return self._calls.items(f"{self._route}/webhooks", Page[Webhook])

    def delete_webhook(self, webhook_id: int) -> None:
        self._calls.transport.call("DELETE", f"{PREFIX}{self._route}/webhooks/{webhook_id:d}")

    def _await_page(self, cursor: str) -> Events:
        """A follower outlasts the restart of a router."""
        deadline = None
        while True:
            try:
                return self.page(cursor, wait=_WAIT)
            except Unavailable:
                deadline = deadline or time.monotonic() + _TIMEOUT
                if time.monotonic() > deadline:
                    raise
            time.sleep(_PAUSE)
