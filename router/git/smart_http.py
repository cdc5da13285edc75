"""The three routes of Git's smart HTTP protocol."""

import math
from contextlib import suppress

from aiohttp import web

from millpond.cluster.errors import Forbidden, InvalidRequest, Unauthenticated
from millpond.cluster.git import pktline
from millpond.router.access.keyring import Keyring
from millpond.router.catalog.routes import Routes
from millpond.router.config import RouterConfig
from millpond.router.git import answers
from millpond.router.git.answers import RECEIVE_PACK, UPLOAD_PACK
from millpond.router.git.relay import Relay
from millpond.router.git.spool import Spool
from millpond.router.git.visit import Visit
from millpond.router.paths import quoted
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users


class SmartHttp:
    def __init__(self, config: RouterConfig, keyring: Keyring, routes: Routes, relay: Relay) -> None:
        self._config, self._keyring, self._routes, self._relay = config, keyring, routes, relay
        self._limits = config.git_limits

    def routes(self) -> list[web.RouteDef]:
        repository = "/{path:(?!api/).+}"
        return [
            web.get(f"{repository}/info/refs", self._advertise, allow_head=False, name="git_advertise"),
            web.post(f"{repository}/{UPLOAD_PACK}", self._fetch, name="git_fetch"),
            web.post(f"{repository}/{RECEIVE_PACK}", self._push, name="git_push"),
        ]

    def _visit(self, request: web.Request) -> Visit:
        return Visit(request, self._keyring, self._routes, self._limits)

    async def _advertise(self, request: web.Request) -> web.StreamResponse:
        try:
            service = request.query.get("service")
            if service is None:
                raise Forbidden("Git's dumb HTTP protocol is not served; use git with GIT_SMART_HTTP unset")
            if service not in (UPLOAD_PACK, RECEIVE_PACK):
                raise Forbidden(f"the services are {UPLOAD_PACK} and {RECEIVE_PACK}, not {quoted(service)}")
            visit = self._visit(request)
            await visit.admit(push=service == RECEIVE_PACK)
            return await self._relay.advertise(request, visit, service)
        except Exception as error:
            return answers.plain_error(for_users(error, request))

    async def _fetch(self, request: web.Request) -> web.StreamResponse:
        try:
            visit = self._visit(request)
            await visit.admit(push=False)
            body = RequestBody(request, "max_fetch_request_size", self._config.max_fetch_request_size)
            with Spool(body, self._config.spool_dir) as spool:
                await spool.fill(math.inf)
                return await self._relay.fetch(request, visit, spool)
        except Exception as error:
            return answers.fetch_error(request, for_users(error, request))

    async def _push(self, request: web.Request) -> web.StreamResponse:
        try:
            body = RequestBody(request, "max_push_size", self._config.max_push_size)
        except InvalidRequest as error:
            return answers.plain_error(error)
        with Spool(body, self._config.spool_dir) as spool:
            try:
                response = web.Response(
                    body=await self._report(request, spool), headers=answers.headers(RECEIVE_PACK)
                )
            except Unauthenticated as error:
                return answers.plain_error(error)
            except Exception as error:
                response = await answers.push_error(request, for_users(error, request), spool, self._limits)
            await spool.stop()
        if not body.exhausted:
            # A client that is listening can stop sending at once.
            with suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof()
            await body.drain()
        return response

    async def _report(self, request: web.Request, spool: Spool) -> bytes:
        visit = self._visit(request)
        await visit.admit(push=True)
        await spool.fill(len(pktline.FLUSH) + 1)
        if spool.body() == pktline.FLUSH:
            # Git tries its credentials with an empty push before it streams a large one.
            return b""
        return await self._relay.push(visit, spool)
