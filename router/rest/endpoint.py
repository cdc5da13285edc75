"""Declares an endpoint of the admin API, once for its authorization, its parsing and its documentation."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from aiohttp import web

from millpond.cluster.api import models
from millpond.router.access.grants import Grant
from millpond.router.catalog.repositories import CatalogRow

B = TypeVar("B")

Needs = Literal["nothing", "token", "read", "write", "admin", "cluster"]
"""`read`, `write` and `admin` are of the endpoint's `{repo}`, and `cluster` is admin of everything. With
`token` any valid one gets in, and the handler decides."""


@dataclass(frozen=True)
class ApiCall(Generic[B]):
    """What a handler receives: a request that has passed its endpoint's `needs`, with the body parsed."""

    request: web.Request
    grant: Grant
    body: B
    found: CatalogRow | None = None

    @property
    def repository(self) -> CatalogRow:
        """The endpoint's `{repo}`, which the caller may see."""
        assert self.found is not None
        return self.found

    def parameter(self, name: str) -> str:
        return self.request.match_info[name]


Outcome = models.Response | web.StreamResponse | None


@dataclass(frozen=True)
class Parameter:
    """A query parameter that needs more than a description."""

    meaning: str
    choices: tuple[str, ...] = ()
    required: bool = False


class PageSizes(NamedTuple):
    default: int = 100
    most: int = 1000


USUAL_PAGES = PageSizes()


@dataclass(frozen=True)
class Endpoint:
    """`path` is under /api/v1. `handler` runs only after the caller has met `needs`."""

    method: str
    path: str
    _: KW_ONLY
    name: str
    """For the OpenAPI document, the audit record, the log and the metrics."""
    summary: str
    handler: Callable[[ApiCall[Any]], Awaitable[Outcome]]
    needs: Needs
    is_browsing: bool = False
    """It only reads a repository's contents, whatever its method. `anonymous_browsing` applies to it."""
    needs_write_if: Callable[[Any], bool] | None = None
    """Tells from the body whether a call that otherwise only reads will write."""
    response: object = None
    """Its type: a model, `bytes` for a stream, or None for 204."""
    body: type[models.Request] | type[bytes] | None = None
    """With `bytes`, the handler reads the request itself."""
    status: int = 200
    may_be_a_job: bool = False
    """It may answer 202, with the usual response as the job's result."""
    paged: bool = False
    page_sizes: PageSizes = USUAL_PAGES
    query: Mapping[str, str | Parameter] = field(default_factory=dict)
    """Its other query parameters, with what each means."""
    repeatable: bool = False
    """It takes an Idempotency-Key."""
    is_audited: bool | None = None
    """By default, unless it only reads."""
    catalog: Literal["any", "current", "whole"] | None = None
    """What it needs of a catalog that may have gone back. By default `current`, unless it only reads."""
    has_etag: bool = False
    """It answers 304 to an If-None-Match with its ETag."""
    takes_ranges: bool = False
    """It answers 206 to a Range."""
    media_types: tuple[str, ...] = ("application/octet-stream",)
    """Of a response that is a stream."""
    conflict: type[models.Response] | None = None
    """The body of a 409 that says more than its error."""

    @property
    def only_reads(self) -> bool:
        return self.method == "GET" or self.is_browsing
