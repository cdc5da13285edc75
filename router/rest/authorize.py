"""Authenticates, authorizes and audits every call of the admin API."""

import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from aiohttp import web

from millpond.cluster.api import models, paths
from millpond.cluster.errors import Forbidden, InvalidRequest, MillpondError, NotFound, Unauthenticated
from millpond.router.access.audit import Audit
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credentials import bearer_token
from millpond.router.access.grants import NOBODY, Grant
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint, Outcome
from millpond.router.web.access_log import ACTOR

_REAUTHORIZE_AFTER = 0.05
_NO_TOKEN = "this needs a token, sent as `Authorization: Bearer <token>`"


class Renamed(NotFound):
    """A former path of a repository that the caller may read. Only Git follows a redirect."""


class Authorizer:
    """Every Endpoint is served through this class, so that none is open by accident."""

    def __init__(
        self,
        authenticator: Authenticator,
        database: Database,
        audit: Audit,
        max_json_size: int,
        monitor: CatalogMonitor,
        anonymous_browsing: bool = False,
    ) -> None:
        self._anonymous_browsing = anonymous_browsing
        self._monitor = monitor
        self._authenticator = authenticator
        self._database = database
        self._audit = audit
        self._max_json_size = max_json_size

    def http_handlers(self, endpoints: Iterable[Endpoint]) -> list[web.RouteDef]:
        return [
            web.route(each.method, _pattern(each), partial(self._serve, each), name=each.name)
            for each in endpoints
        ]

    async def authenticate(self, request: web.BaseRequest) -> Grant:
        token = bearer_token(request.headers.get("Authorization", ""))
        if token is None:
            raise Unauthenticated(_NO_TOKEN)
        grant = await self._authenticator.grant_for(token)
        request[ACTOR] = grant.actor
        return grant

    async def authenticate_browser(self, request: web.BaseRequest) -> Grant:
        """A bad token is refused even where none is needed, or its owner would only see less."""
        is_anonymous = self._anonymous_browsing and "Authorization" not in request.headers
        return NOBODY if is_anonymous else await self.authenticate(request)

    async def _grant_for(self, endpoint: Endpoint, request: web.Request) -> Grant:
        if endpoint.needs == "nothing":
            return NOBODY
        return await (self.authenticate_browser if endpoint.is_browsing else self.authenticate)(request)

    async def _serve(self, endpoint: Endpoint, request: web.Request) -> web.StreamResponse:
        grant = await self._grant_for(endpoint, request)
        is_audited = not endpoint.only_reads if endpoint.is_audited is None else endpoint.is_audited
        record = partial(self._audit.begin, grant.actor, request.remote or "", endpoint.name)
        named = " ".join(request.match_info.values())
        await self._check_catalog(endpoint)
        try:
            call = await self._parse_call(endpoint, request, grant)
        except (Forbidden, NotFound) as refusal:
            if isinstance(refusal, NotFound):
                await self._monitor.require_nothing_unlisted()
                if grant is NOBODY and not isinstance(refusal, Renamed):
                    raise Unauthenticated(_NO_TOKEN) from None
            if is_audited or isinstance(refusal, Forbidden):
                await self._audit.end(await record(named, None), refusal.status)
            raise
        if not is_audited:
            return _response(endpoint, await endpoint.handler(call))
        record_id = await record(call.found.path if call.found else named, call.body)
        try:
            outcome = await endpoint.handler(call)
        except Exception as error:
            await self._audit.end(record_id, error.status if isinstance(error, MillpondError) else 500)
            raise
        response = _response(endpoint, outcome)
        await self._audit.end(record_id, response.status, None if call.found else _name_of(outcome))
        self._monitor.note_change()
        return response

    async def _check_catalog(self, endpoint: Endpoint) -> None:
        match endpoint.catalog or (None if endpoint.only_reads else "current"):
            case "any":
                await self._monitor.check()
            case "current" if endpoint.method == "GET":
                await self._monitor.require_not_behind()
            case "current":
                await self._monitor.require_current()
            case "whole":
                await self._monitor.require_all_listed()

    async def _parse_call(self, endpoint: Endpoint, request: web.Request, grant: Grant) -> ApiCall[Any]:
        found, kind = await self._authorize(endpoint, request, grant), endpoint.body
        if kind is None or not issubclass(kind, models.Request):
            return ApiCall(request, grant, None, found)
        began, body = time.monotonic(), await codec.read(request, kind, self._max_json_size)
        if time.monotonic() - began > _REAUTHORIZE_AFTER:
            # Or a client could hold back its body, and act long after its token was revoked.
            grant = await self._grant_for(endpoint, request)
            found = await self._authorize(endpoint, request, grant)
        if found and endpoint.needs_write_if and endpoint.needs_write_if(body):
            grant.require("write", found.path)
        return ApiCall(request, grant, body, found)

    async def _authorize(self, endpoint: Endpoint, request: web.Request, grant: Grant) -> CatalogRow | None:
        found = None
        if "repo" in request.match_info:
            found = await find(self._database, request.match_info["repo"], grant)
        if endpoint.needs == "cluster":
            grant.require_everywhere("admin")
        elif endpoint.needs in ("read", "write", "admin"):
            assert found is not None
            if endpoint.needs != "read":
                grant.require(endpoint.needs, found.path)
        return found


async def find(database: Database, name: str, grant: Grant) -> CatalogRow:
    """By id or by path. One that the caller may not see is missing."""
    row = path = None
    async with database.connection() as connection:
        if (repository_id := codec.number(name, repositories.MAX_ID)) is not None:
            row = await repositories.by_id(connection, repository_id)
        else:
            with suppress(InvalidRequest):
                row = await repositories.by_path_or_redirect(connection, path := paths.parse(name))
    if row is None or not grant.sees(row.path, row.visibility):
        raise repositories.missing(paths.quoted(name))
    if path and not row.is_at(path):
        raise Renamed(f"{repositories.missing(paths.quoted(name))}; it has been renamed to {row.path}")
    return row


def _pattern(endpoint: Endpoint) -> str:
    """By default a segment may have no braces, and a ref's name may. An issuer's name may be a URL."""
    path = endpoint.path.replace("{revision}", "{revision:[^/]+}")
    return models.PREFIX + path.replace("/issuers/{name}", "/issuers/{name:.+}")


def _response(endpoint: Endpoint, outcome: Outcome) -> web.StreamResponse:
    if isinstance(outcome, web.StreamResponse):
        return outcome
    if outcome is None:
        return web.Response(status=204)
    is_job_started = isinstance(outcome, models.Job) and (endpoint.may_be_a_job or endpoint.status == 202)
    response = codec.json_response(outcome, 202 if is_job_started else endpoint.status)
    if isinstance(outcome, models.Job) and is_job_started:
        response.headers["Location"] = f"{models.PREFIX}/jobs/{outcome.id}"
    elif isinstance(outcome, models.Repository) and endpoint.status == 201:
        response.headers["Location"] = f"{models.PREFIX}/repositories/{outcome.id}"
    return response


def _name_of(outcome: Outcome) -> str | None:
    if isinstance(outcome, models.Token):
        return str(outcome.id)
    if isinstance(outcome, models.SshKey):
        return f"{outcome.token_id} {outcome.id} {outcome.fingerprint}"
    if isinstance(outcome, models.Issuer):
        return " ".join([outcome.name, *(key.id for key in outcome.keys)])
    return outcome.path if isinstance(outcome, models.Repository) else None
