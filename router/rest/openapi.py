"""The OpenAPI 3.1 document, made from the declarations and types that serve the requests."""

import re
from collections.abc import Sequence
from functools import cached_property
from importlib import metadata
from typing import Any

import msgspec
from aiohttp import web

from millpond.cluster.api import models
from millpond.cluster.errors import ErrorBody
from millpond.router.public_url import PublicUrl
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint, Parameter

_Json = dict[str, Any]

_NEEDS = {
    "nothing": "Needs no token.",
    "token": "Needs a token, whose scope decides the rest.",
    "read": "Needs a token that can read the repository, which any can if it is public.",
    "write": "Needs write access to the repository.",
    "admin": "Needs admin access to the repository.",
    "cluster": "Needs admin access to `*`.",
}
_PARAMETERS = {
    "repo": "A repository's id, or its URL-encoded path, which may end with `.git`.",
    "name": "A storage's name.",
    "set": "A storage set's id.",
    "id": "Its id.",
    "revision": "A URL-encoded branch, tag, full ref name or object id, with any `~n` and `^n`.",
    "digest": "The file's SHA-256, in hex.",
}
_TEXT = {"type": "string"}
_BINARY = {"schema": {"type": "string", "format": "binary"}}


class OpenApi:
    """`endpoints` are the given ones, and the one that serves the document."""

    def __init__(
        self, others: Sequence[Endpoint], public: PublicUrl | None = None, anonymous_browsing: bool = False
    ) -> None:
        self._anonymous_browsing = anonymous_browsing
        self._servers = {"servers": [{"url": public.url}]} if public else {}
        own = Endpoint(
            "GET",
            "/openapi.json",
            name="get_openapi",
            summary="This document",
            handler=self._serve,
            needs="nothing",
            response=dict,
        )
        self.endpoints = [*others, own]

    async def _serve(self, _: ApiCall[None]) -> web.Response:
        return web.Response(body=self._document, content_type="application/json")

    @cached_property
    def _document(self) -> bytes:
        named = (kind for each in self.endpoints for kind in (each.body, each.response, each.conflict))
        used = (kind for kind in named if kind not in (None, bytes))
        kinds = list(dict.fromkeys([ErrorBody, models.Job, *used]))
        schemas, components = msgspec.json.schema_components(
            kinds, ref_template="#/components/schemas/{name}"
        )
        content = {
            kind: {"application/json": {"schema": schema}}
            for kind, schema in zip(kinds, schemas, strict=True)
        }
        paths: dict[str, _Json] = {}
        for each in self.endpoints:
            operations = paths.setdefault(models.PREFIX + each.path, {})
            stream: _Json = dict.fromkeys(each.media_types, _BINARY)
            operations[each.method.lower()] = _operation(each, content | {bytes: stream})
            if each.is_browsing and self._anonymous_browsing:
                operations[each.method.lower()]["security"] = [{"token": []}, {}]
        return msgspec.json.encode(
            {
                "openapi": "3.1.0",
                "info": {"title": "Millpond admin API", "version": metadata.version("millpond")},
                **self._servers,
                "security": [{"token": []}],
                "paths": paths,
                "components": {
                    "schemas": components,
                    "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
                },
            }
        )


def _operation(endpoint: Endpoint, content: dict[object, _Json]) -> _Json:
    responses: _Json = {"204": {"description": "Done"}}
    if endpoint.response is not None:
        responses = {str(endpoint.status): {"description": "Done", "content": content[endpoint.response]}}
    if endpoint.may_be_a_job or endpoint.status == 202:
        responses["202"] = {"description": "The job that does it", "content": content[models.Job]}
    if endpoint.has_etag:
        responses["200"]["headers"] = {"ETag": {"required": True, "schema": _TEXT}}
        responses["304"] = {"description": "The caller has this answer"}
    if endpoint.takes_ranges:
        responses["206"] = {"description": "The range", "content": content[endpoint.response]}
    if endpoint.conflict:
        either = [content[kind]["application/json"]["schema"] for kind in (endpoint.conflict, ErrorBody)]
        responses["409"] = {
            "description": "A conflict",
            "content": {"application/json": {"schema": {"anyOf": either}}},
        }
    responses |= {kind: {"description": "An error", "content": content[ErrorBody]} for kind in ("4XX", "5XX")}
    operation = {
        "operationId": endpoint.name,
        "summary": endpoint.summary,
        "description": _NEEDS[endpoint.needs],
        "parameters": _parameters(endpoint),
        "responses": responses,
    }
    if kind := endpoint.body:
        required = not issubclass(kind, models.Request) or codec.needs_a_body(kind)
        operation["requestBody"] = {"required": required, "content": content[kind]}
    return operation | ({"security": []} if endpoint.needs == "nothing" else {})


def _parameters(endpoint: Endpoint) -> list[_Json]:
    def parameter(name: str, place: str, meaning: str, schema: _Json = _TEXT) -> _Json:
        return {
            "name": name,
            "in": place,
            "description": meaning,
            "required": place == "path",
            "schema": schema,
        }

    names = re.findall(r"\{(\w+)\}", endpoint.path)
    found = [parameter(name, "path", _PARAMETERS.get(name, f"Its {name}.")) for name in names]
    if endpoint.paged:
        sizes = endpoint.page_sizes
        limit = {"type": "integer", "minimum": 1, "maximum": sizes.most, "default": sizes.default}
        found.append(parameter("limit", "query", "The most items on a page.", limit))
        found.append(parameter("cursor", "query", "The `next` of the page before."))
    for name, about in endpoint.query.items():
        each = Parameter(about) if isinstance(about, str) else about
        schema = _TEXT | ({"enum": each.choices} if each.choices else {})
        found.append(parameter(name, "query", each.meaning, schema) | {"required": each.required})
    if endpoint.has_etag:
        found.append(parameter("If-None-Match", "header", "The ETag of an answer that the caller has."))
    if endpoint.takes_ranges:
        found.append(parameter("Range", "header", "The bytes to send, such as `bytes=0-1023`."))
        found.append(parameter("If-Range", "header", "The range applies only if the file has this ETag."))
    if endpoint.repeatable:
        found.append(
            parameter(codec.IDEMPOTENCY_KEY, "header", "A repeat with the same key takes effect only once.")
        )
    return found
