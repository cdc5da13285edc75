"""A repository's events and webhooks, from Python."""

import time
from collections.abc import Iterator

from millpond.client.json_api import JsonApi, repository_endpoint, with_query
from millpond.cluster.api.events import CreateWebhook, Event, Events, NewWebhook, Webhook
from millpond.cluster.api.models import PREFIX, Page
from millpond.cluster.errors import Unavailable

_LONG_POLL_SECONDS = 20
_RETRY_TIMEOUT, _RETRY_PAUSE = 60.0, 0.5


class Feed:
    """One repository's events and webhooks, from `Client.feed`.

    A cursor is an event's id, a page's `cursor`, or "latest". With None, the oldest event comes first.
    """

    def __init__(self, api: JsonApi, repository: int | str) -> None:
        self._api = api
        self._endpoint = repository_endpoint(repository)

    def page(self, cursor: str | None = None, *, limit: int | None = None, wait: int = 0) -> Events:
        """Wait up to `wait` seconds if there is no event. Raises CursorExpired rather than skip events."""
        endpoint = with_query(f"{self._endpoint}/events", cursor=cursor, limit=limit, wait=wait or None)
        return self._api.request_slow("GET", endpoint, Events)

    def events(self, cursor: str | None = None, *, follow: bool = False) -> Iterator[Event]:
        """Yield the events after `cursor`. With `follow`, go on to yield each new one as it happens."""
        page = self.page(cursor)
        yield from page.items
        while follow or page.next is not None:
            page = self._await_page(page.cursor) if follow else self.page(page.cursor)
            yield from page.items

    def create_webhook(self, url: str, *, secret: str | None = None, cursor: str | None = None) -> NewWebhook:
        """It gets new events, or all those after `cursor`. Only this result has the secret."""
        return self._api.request(
            "POST", f"{self._endpoint}/webhooks", NewWebhook, CreateWebhook(url, secret, cursor)
        )

    def list_webhooks(self) -> Iterator[Webhook]:
        return self._api.paginate(f"{self._endpoint}/webhooks", Page[Webhook])

    def delete_webhook(self, webhook_id: int) -> None:
        self._api.transport.call("DELETE", f"{PREFIX}{self._endpoint}/webhooks/{webhook_id:d}")

    def _await_page(self, cursor: str) -> Events:
        """Retry for a while, so that following a feed survives the restart of a router."""
        deadline = None
        while True:
            try:
                return self.page(cursor, wait=_LONG_POLL_SECONDS)
            except Unavailable:
                deadline = deadline or time.monotonic() + _RETRY_TIMEOUT
                if time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_PAUSE)
