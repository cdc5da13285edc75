"""A repository's events and webhooks, from Python."""

from collections.abc import Iterator

from millpond.cli.calls import Calls, repository_route, with_query
from millpond.router.api.models import PREFIX, Page
from millpond.router.events.models import CreateWebhook, Event, Events, NewWebhook, Webhook

_WAIT = 20


class Feed:
    """A cursor is an event's id, a page's `cursor`, or "latest". With None, the oldest event comes first."""

    def __init__(self, calls: Calls, repository: int | str) -> None:
        self._calls, self._route = calls, repository_route(repository)

    def page(self, cursor: str | None = None, *, limit: int | None = None, wait: int = 0) -> Events:
        """With no event it waits up to `wait` seconds. Raises CursorExpired rather than skip any."""
        route = with_query(f"{self._route}/events", cursor=cursor, limit=limit, wait=wait or None)
        return self._calls.patiently("GET", route, Events)

    def events(self, cursor: str | None = None, *, follow: bool = False) -> Iterator[Event]:
        """Those that there are. With `follow` it never ends, and yields each new one as it comes."""
        while True:
            page = self.page(cursor, wait=_WAIT if follow else 0)
            yield from page.items
            if page.next is None and not follow:
                return
            cursor = page.cursor

    def create_webhook(self, url: str, *, secret: str | None = None, cursor: str | None = None) -> NewWebhook:
        """It gets the events from now on, or those after `cursor`. Only this answer has the secret."""
        return self._calls.call(
            "POST", f"{self._route}/webhooks", NewWebhook, CreateWebhook(url, secret, cursor)
        )

    def list_webhooks(self) -> Iterator[Webhook]:
        return self._calls.items(f"{self._route}/webhooks", Page[Webhook])

    def delete_webhook(self, webhook_id: int) -> None:
        self._calls.transport.call("DELETE", f"{PREFIX}{self._route}/webhooks/{webhook_id:d}")
