"""What the endpoints that read a repository's contents have in common."""

import zlib
from collections.abc import Awaitable, Callable, Mapping
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from millpond.cluster.api.json_bytes import as_bytes
from millpond.router.api.browse_query import Query
from millpond.router.rest.endpoint import ApiCall, Endpoint, Parameter

FLAG = ("true", "false")
REVISION = "A ref as git looks it up, or an object id, with any `~n`, `^n` and `^{type}`. By default HEAD."
IGNORE_CASE = Parameter("Match upper and lower case alike.", FLAG)
MATCHING = {
    "regex": Parameter("The text to look for is a POSIX extended regular expression.", FLAG),
    "ignore_case": IGNORE_CASE,
}


def read_endpoint(
    suffix: str,
    name: str,
    summary: str,
    handler: Callable[[ApiCall[None], Query], Awaitable[web.StreamResponse]],
    response: object,
    parameters: Mapping[str, str | Parameter],
    **rest: Any,
) -> Endpoint:
    names = [*parameters, *(("limit", "cursor") if rest.get("paged") else ())]
    return Endpoint(
        "GET",
        f"/repositories/{{repo}}/{suffix}",
        name=name,
        summary=summary,
        handler=lambda call: handler(call, Query.of(call.request, names)),
        needs="read",
        is_browsing=True,
        response=response,
        query=parameters,
        has_etag=True,
        **rest,
    )


def revision_in_path(call: ApiCall[None]) -> bytes:
    return unquote_to_bytes(as_bytes(call.request.rel_url.raw_parts[-1]))


def affinity(call: ApiCall[None], subject: bytes) -> int:
    """Sends a read, its repeats and its pages to the node that may have the result cached."""
    return zlib.crc32(b"%d %b" % (call.repository.id, subject))
