"""Requests to the admin API: JSON in, typed results out, and lists page by page."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec

from millpond.client.transport import ErrorReaders, Transport
from millpond.cluster.api.models import PREFIX, Job, Page, Request
from millpond.cluster.errors import InvalidRequest, MillpondError

T = TypeVar("T")


class JsonApi:
    """Endpoints are relative to the API's prefix. `kind` is the type that the response is decoded into."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport

    def request(self, method: str, endpoint: str, kind: type[T], body: Request | None = None) -> T:
        _, response = self.transport.call(method, PREFIX + endpoint, _encode(body))
        return self.decode(response, kind)

    def request_or_job(
        self, method: str, endpoint: str, kind: type[T], body: Request | None = None, key: str | None = None
    ) -> T | Job:
        """For slow work, which the router either finishes within the request or turns into a job."""
        status, response = self.transport.call(method, PREFIX + endpoint, _encode(body), slow=True, key=key)
        return self.decode(response, Job) if status == 202 else self.decode(response, kind)

    def request_slow(
        self,
        method: str,
        endpoint: str,
        kind: type[T],
        body: Request | None = None,
        key: str | None = None,
        errors: ErrorReaders | None = None,
    ) -> T:
        """For slow work that never becomes a job."""
        data = _encode(body)
        _, response = self.transport.call(method, PREFIX + endpoint, data, slow=True, key=key, errors=errors)
        return self.decode(response, kind)

    def paginate(
        self, endpoint: str, kind: type[Page[T]], page_size: int | None = None, **query: str | bytes
    ) -> Iterator[T]:
        return _pages(lambda url: self.request("GET", url, kind), endpoint, page_size, query)

    def paginate_slow(
        self, endpoint: str, kind: type[Page[T]], page_size: int | None, /, **query: str | bytes
    ) -> Iterator[T]:
        return _pages(lambda url: self.request_slow("GET", url, kind), endpoint, page_size, query)

    def decode(self, response: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(response, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise MillpondError(
                f"{self.transport.url} does not answer like a Millpond router: {error}"
            ) from None


def _pages(
    get: Callable[[str], Page[T]], endpoint: str, page_size: int | None, query: dict[str, str | bytes]
) -> Iterator[T]:
    query |= {} if page_size is None else {"limit": str(page_size)}
    while True:
        page = get(with_query(endpoint, **query))
        yield from page.items
        if page.next is None:
            return
        query["cursor"] = page.next


def with_query(endpoint: str, **query: str | bytes | int | None) -> str:
    """Parameters that are None are left out."""
    given = {name: value for name, value in query.items() if value is not None}
    return f"{endpoint}?{urlencode(given, errors='surrogateescape')}" if given else endpoint


def as_list(field: str, patterns: Sequence[str]) -> list[str]:
    if isinstance(patterns, str):
        raise InvalidRequest(f"{field} is a list of patterns, such as ['{patterns}']")
    return list(patterns)


def as_list_or_none(field: str, patterns: Sequence[str] | None) -> list[str] | None:
    return None if patterns is None else as_list(field, patterns)


def repository_endpoint(repository: int | str) -> str:
    return "/repositories/" + path_segment(repository, "a repository's path or id")


def path_segment(value: int | str, what: str) -> str:
    """Quote `value` as one segment of a URL's path. `what` describes it in the error."""
    # A proxy that decodes the slashes would resolve the dots, and reach another endpoint.
    if value == "" or not {".", ".."}.isdisjoint(str(value).split("/")):
        raise InvalidRequest(f"'{value}' is not {what}")
    return quote(str(value), safe="", errors="surrogateescape")


def _encode(body: Request | None) -> bytes | None:
    try:
        return None if body is None else msgspec.json.encode(body)
    except UnicodeEncodeError as error:
        raise InvalidRequest(f"{error.object!a} is not UTF-8") from None
