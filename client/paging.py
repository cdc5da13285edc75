"""JSON calls to the admin API, and its paged lists."""

from collections.abc import Iterator
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec

from millpond.client.transport import ErrorReaders, Transport
from millpond.cluster.api.models import PREFIX, Job, Page, Request
from millpond.cluster.errors import InvalidRequest, MillpondError

T = TypeVar("T")


class Calls:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport

    def call(self, method: str, route: str, kind: type[T], body: Request | None = None) -> T:
        _, response = self.transport.call(method, PREFIX + route, _encode(body))
        return self.decode(response, kind)

    def begin(
        self, method: str, route: str, kind: type[T], body: Request | None = None, key: str | None = None
    ) -> T | Job:
        """For what may take long, whether the router keeps the request open or answers with a job."""
        status, response = self.transport.call(method, PREFIX + route, _encode(body), patient=True, key=key)
        return self.decode(response, Job) if status == 202 else self.decode(response, kind)

    def patiently(
        self,
        method: str,
        route: str,
        kind: type[T],
        body: Request | None = None,
        key: str | None = None,
        errors: ErrorReaders | None = None,
    ) -> T:
        """For what may take long, and is never a job."""
        data = _encode(body)
        _, response = self.transport.call(method, PREFIX + route, data, patient=True, key=key, errors=errors)
        return self.decode(response, kind)

    def items(
        self, route: str, kind: type[Page[T]], page_size: int | None = None, **query: str | bytes
    ) -> Iterator[T]:
        query |= {} if page_size is None else {"limit": str(page_size)}
        while True:
            page = self.call("GET", with_query(route, **query), kind)
            yield from page.items
            if page.next is None:
                return
            query["cursor"] = page.next

    def decode(self, response: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(response, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise MillpondError(
                f"{self.transport.url} does not answer like a Millpond router: {error}"
            ) from None


def with_query(route: str, **query: str | bytes | int | None) -> str:
    """Those that are None are left out."""
    given = {name: value for name, value in query.items() if value is not None}
    return f"{route}?{urlencode(given, errors='surrogateescape')}" if given else route


def repository_route(repository: int | str) -> str:
    return "/repositories/" + segment(repository, "a repository's path or id")


def segment(value: int | str, what: str) -> str:
    # A proxy that decodes the slashes would follow the dots to another route.
    if value == "" or not {".", ".."}.isdisjoint(str(value).split("/")):
        raise InvalidRequest(f"'{value}' is not {what}")
    return quote(str(value), safe="", errors="surrogateescape")


def _encode(body: Request | None) -> bytes | None:
    try:
        return None if body is None else msgspec.json.encode(body)
    except UnicodeEncodeError as error:
        raise InvalidRequest(f"{error.object!a} is not UTF-8") from None
