"""Tokens, SSH keys, issuers and webhooks, as an encrypted backup holds them."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from datetime import datetime
from typing import Annotated

from msgspec import Meta

from millpond.cluster.api.models.access import Access, PathPatterns
from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.api.models.rules import RefPatterns

_Time = Annotated[datetime, Meta(tz=True)]
_Name = Annotated[str, Meta(min_length=1, max_length=200)]


class ExportedToken(Request, frozen=True):
    digest: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}$", max_length=64)]
    """The token's SHA-256. The cluster does not have the token itself."""
    name: Annotated[str, Meta(max_length=200)]
    repositories: PathPatterns
    access: Access
    created_at: _Time
    expires_at: _Time | None = None
    refs: RefPatterns | None = None
    keys: list[str] = []
    """Its SSH keys, each as the text of a `.pub` file."""


class ExportedIssuer(Request, frozen=True):
    name: _Name
    repositories: PathPatterns
    access: Access
    audience: _Name
    public_keys: Annotated[list[str], Meta(min_length=1, max_length=2)]


class ExportedWebhook(Request, frozen=True):
    """It is not sealed, so a cluster with another secret can take it."""

    repository: Annotated[int, Meta(ge=1, le=2**63 - 1)]
    url: str
    secret: Annotated[str, Meta(min_length=1)]
    credentials: bytes | None = None
    """The `user:password` that its URL had."""

    def __repr__(self) -> str:
        return f"ExportedWebhook(repository={self.repository}, ...)"


class AccessExport(Response, frozen=True):
    tokens: list[ExportedToken]
    issuers: list[ExportedIssuer]
    webhooks: list[ExportedWebhook]
    notes: list[str] = []
    """What was left out, and why."""


class _Counts(Request, frozen=True):
    tokens: int
    issuers: int
    webhooks: int


class ImportAccess(Request, frozen=True):
    tokens: list[ExportedToken] = []
    issuers: list[ExportedIssuer] = []
    webhooks: list[ExportedWebhook] = []
    """Each with the id that its repository has in this cluster."""

    def for_the_record(self) -> Request:
        return _Counts(len(self.tokens), len(self.issuers), len(self.webhooks))


class AccessImported(Response, frozen=True):
    """How many were added. Those that the cluster had already are not counted."""

    tokens: int
    keys: int
    issuers: int
    webhooks: int
    notes: list[str] = []
