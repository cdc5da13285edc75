"""The three routes of Git's smart HTTP protocol."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from millpond.cluster.errors import Forbidden, InvalidRequest, Unauthenticated
from millpond.cluster.git import pktline
from millpond.router.access.keyring import Keyring
from millpond.router.catalog.routes import Routes
from millpond.router.config import RouterConfig
from millpond.router.git import answers, keepalive
from millpond.router.git.answers import RECEIVE_PACK, UPLOAD_PACK
from millpond.router.git.keepalive import FetchStream
from millpond.router.git.relay import Relay
from millpond.router.git.spool import Spool
from millpond.router.git.visit import Visit
from millpond.router.paths import quoted
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users
from millpond.router.web.stream import Stream


class SmartHttp:
    def __init__(self, config: RouterConfig, keyring: Keyring, routes: Routes, relay: Relay) -> None:
        self._config, self._keyring, self._routes, self._relay = config, keyring, routes, relay
        self._limits, self._interval = config.git_limits, config.keepalive_interval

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
            stream = FetchStream(request, answers.headers(service, "advertisement"), self._interval)
            visit = self._visit(request)
            await visit.admit(push=service == RECEIVE_PACK)
            return await self._kept_alive(
                stream, visit, None, lambda: self._relay.advertise(stream, visit, service)
            )
        except Exception as error:
            return answers.plain_error(for_users(error, request))

    async def _fetch(self, request: web.Request) -> web.StreamResponse:
        try:
            stream = FetchStream(request, answers.headers(UPLOAD_PACK), self._interval)
            visit = self._visit(request)
            await visit.admit(push=False)
            body = RequestBody(request, "max_fetch_request_size", self._config.max_fetch_request_size)
            with Spool(body, self._config.spool_dir) as spool:
                await spool.fill(math.inf)
                return await self._kept_alive(
                    stream, visit, spool, lambda: self._relay.fetch(stream, visit, spool)
                )
        except Exception as error:
            return answers.fetch_error(request, for_users(error, request))

    async def _push(self, request: web.Request) -> web.StreamResponse:
        try:
            body = RequestBody(request, "max_push_size", self._config.max_push_size)
        except InvalidRequest as error:
            return answers.plain_error(error)
        with (
            Spool(body, self._config.spool_dir) as spool,
            Stream(request, answers.headers(RECEIVE_PACK)) as stream,
        ):
            try:
                response = await stream.finish(await self._report(stream, spool))
            except Exception as error:
                failure = for_users(error, request)
                if stream.has_begun:
                    return await stream.finish(
                        await answers.late_push_error(request, failure, spool, self._limits)
                    )
                if isinstance(failure, Unauthenticated):
                    return answers.plain_error(failure)
                response = await answers.push_error(request, failure, spool, self._limits)
            await spool.stop()
        if not body.exhausted:
            # A client that is listening can stop sending at once. Git is not, and hangs if a proxy that has
            # seen the answer takes no more of the request.
            if not answers.is_git(request):
                with suppress(ConnectionError):
                    await response.prepare(request)
                    await response.write_eof()
            await body.drain()
        return response

    async def _report(self, stream: Stream, spool: Spool) -> bytes:
        visit = self._visit(stream.request)
        await visit.admit(push=True)
        await spool.fill(len(pktline.FLUSH) + 1)
        if spool.body() == pktline.FLUSH:
            # Git tries its credentials with an empty push before it streams a large one.
            return b""
        with keepalive.sending(lambda: keepalive.for_push(stream, spool, self._interval)):
            return await self._relay.push(visit, spool)

    async def _kept_alive(
        self,
        stream: FetchStream,
        visit: Visit,
        spool: Spool | None,
        relay: Callable[[], Awaitable[web.StreamResponse]],
    ) -> web.StreamResponse:
        """It raises only while a status can still be chosen."""
        with stream:
            try:
                with keepalive.sending(
                    lambda: stream.keepalives(spool, lambda: self._relay.lacks_majority(visit))
                ):
                    return await relay()
            except Exception as error:
                if not stream.has_begun:
                    raise
                request = stream.request
                return await stream.finish(answers.late_fetch_error(request, for_users(error, request)))
