"""Tokens and the audit record."""

from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import Meta

from millpond.cluster.api.models.base import Request, Response

Access = Literal["read", "write", "admin"]


class CreateToken(Request, frozen=True):
    repositories: Annotated[list[str], Meta(min_length=1, max_length=100)]
    """Paths, in which `*` stands for any characters."""
    access: Access
    expires_at: Annotated[datetime, Meta(tz=True)] | None = None
    name: Annotated[str, Meta(max_length=200)] = ""


class Token(Response, frozen=True):
    id: int
    name: str
    repositories: list[str]
    access: Access
    expires_at: datetime | None
    created_at: datetime


class NewToken(Token, frozen=True):
    token: str

    def __repr__(self) -> str:
        return f"NewToken(id={self.id}, token=...)"


class AuditRecord(Response, frozen=True):
    id: int
    at: datetime
    actor: str
    """`admin`, or `token` and its id."""
    address: str
    request_id: str
    action: str
    """The endpoint's `operationId`."""
    subject: str
    status: int | None
    """Null if the call is under way, or if its router or client went away before the response."""
    request: Any
