"""The JSON bodies of the endpoints for events and webhooks."""

from datetime import datetime
from typing import Annotated, Self

import msgspec
from msgspec import Meta

from millpond.cluster.api.models import Request, Response
from millpond.cluster.git.remotes import shown_url


class Event(Response, frozen=True):
    """One ref's change."""

    id: str
    """No other event of the cluster has it. It is also the cursor for the events after it."""
    repository_id: int
    repository: str
    """Its path now."""
    ref: str
    ref_base64: bytes | None
    old: str | None
    """Null if the ref was created."""
    new: str | None
    """Null if the ref was deleted."""
    actor: str
    """`admin`, `token` and its id, or the `sub` of a signed token."""
    push_options: list[str]
    push_options_base64: list[bytes] | None
    generation: int
    """The repository's generation. Refs that changed together have the same one."""
    at: datetime


class Events(Response, frozen=True):
    items: list[Event]
    next: str | None
    """Null if there is no more for now."""
    cursor: str
    """Where to continue, now or later."""


class CreateWebhook(Request, frozen=True):
    url: str
    secret: Annotated[str, Meta(min_length=16, max_length=200)] | None = None
    """By default a random one is generated."""
    cursor: str | None = None
    """Deliver the events after this one. By default, those from now on."""

    def for_the_record(self) -> Self:
        return msgspec.structs.replace(self, url=shown_url(self.url), secret=None)


class Webhook(Response, frozen=True):
    id: int
    url: str
    """Only up to its host, since many receivers keep a secret in the rest."""
    created_at: datetime
    cursor: str
    """The cursor of the last event that the receiver accepted."""
    delivered_at: datetime | None
    failures: int
    """Tries in a row that have failed."""
    last_error: str | None
    retry_at: datetime | None
    gaps: int
    """How often events expired before delivery, or a revival undid events that had been delivered."""


class NewWebhook(Webhook, frozen=True):
    secret: str

    def __repr__(self) -> str:
        return f"NewWebhook(id={self.id}, secret=...)"
