"""The base types of requests and responses."""

from typing import Generic, TypeVar

import msgspec

PREFIX = "/api/v1"
T = TypeVar("T")


class Request(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    def for_the_record(self) -> "Request":
        """The request as the audit record stores it, without secrets."""
        return self


R = TypeVar("R", bound=Request)


class Response(msgspec.Struct, frozen=True):
    """Unknown fields are ignored, so that a client keeps working against later releases."""


class Page(Response, Generic[T], frozen=True):
    items: list[T]
    next: str | None = None
