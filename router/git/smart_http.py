"""The three routes of Git's smart HTTP protocol."""

import math
from pathlib import Path

from aiohttp import web

from millpond.cluster.errors import Forbidden, InvalidRequest, Unauthenticated
from millpond.cluster.git import pktline
from millpond.router.auth import AdminToken
from millpond.router.catalog.routes import Routes
from millpond.router.git import answers
from millpond.router.git.answers import RECEIVE_PACK, UPLOAD_PACK
from millpond.router.git.relay import Relay
from millpond.router.git.spool import Spool
from millpond.router.git.visit import Visit
from millpond.router.paths import quoted
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users


class SmartHttp:
    def __init__(self, token: AdminToken, routes: Routes, relay: Relay, spool_dir: Path | None) -> None:
        self._token, self._routes, self._relay, self._spool_dir = token, routes, relay, spool_dir

    def routes(self) -> list[web.RouteDef]:
        repository = "/{path:(?!api/).+}"
        return [
            web.get(f"{repository}/info/refs", self._advertise, allow_head=False),
            web.post(f"{repository}/{UPLOAD_PACK}", self._fetch),
            web.post(f"{repository}/{RECEIVE_PACK}", self._push),
        ]

    async def _advertise(self, request: web.Request) -> web.StreamResponse:
        try:
            service = request.query.get("service")
            if service is None:
                raise Forbidden("Git's dumb HTTP protocol is not served; use git with GIT_SMART_HTTP unset")
            if service not in (UPLOAD_PACK, RECEIVE_PACK):
                raise Forbidden(f"the services are {UPLOAD_PACK} and {RECEIVE_PACK}, not {quoted(service)}")
            visit = Visit(request, self._token, self._routes)
            await visit.admit(push=service == RECEIVE_PACK)
            return await self._relay.advertise(request, visit, service)
        except Exception as error:
            return answers.plain_error(for_users(error, request))

    async def _fetch(self, request: web.Request) -> web.StreamResponse:
        try:
            visit = Visit(request, self._token, self._routes)
            await visit.admit(push=False)
            with Spool(RequestBody(request, pktline.MAX_FETCH_REQUEST), self._spool_dir) as spool:
                await spool.fill(math.inf)
                return await self._relay.fetch(request, visit, spool)
        except Exception as error:
            return answers.fetch_error(request, for_users(error, request))

    async def _push(self, request: web.Request) -> web.StreamResponse:
        try:
            body = RequestBody(request)
        except InvalidRequest as error:
            return answers.plain_error(error)
        with Spool(body, self._spool_dir) as spool:
            try:
                response = web.Response(
                    body=await self._report(request, spool), headers=answers.headers(RECEIVE_PACK)
                )
            except Unauthenticated as error:
                return answers.plain_error(error)
            except Exception as error:
                response = await answers.push_error(request, for_users(error, request), spool)
            await spool.stop()
        await body.drain()
        return response

    async def _report(self, request: web.Request, spool: Spool) -> bytes:
        visit = Visit(request, self._token, self._routes)
        await visit.admit(push=True)
        await spool.fill(len(pktline.FLUSH) + 1)
        if spool.body() == pktline.FLUSH:
            # Git tries its credentials with an empty push before it streams a large one.
            return b""
        return await self._relay.push(visit, spool)
