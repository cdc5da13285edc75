"""The three routes of Git's smart HTTP protocol."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Forbidden, InvalidRequest, Unauthenticated
from millpond.cluster.git import pktline
from millpond.router.access.authenticator import Authenticator
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.config import RouterConfig
from millpond.router.git import keepalive, responses
from millpond.router.git.keepalive import FetchStream
from millpond.router.git.relay import Relay
from millpond.router.git.responses import RECEIVE_PACK, UPLOAD_PACK
from millpond.router.git.spool import Spool
from millpond.router.proxy.git_context import GitContext
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users
from millpond.router.web.stream import Stream


class SmartHttp:
    def __init__(
        self, config: RouterConfig, authenticator: Authenticator, routes: RouteCache, relay: Relay
    ) -> None:
        self._config, self._authenticator, self._routes, self._relay = config, authenticator, routes, relay
        self._limits, self._interval = config.git_limits, config.keepalive_interval

    def routes(self) -> list[web.RouteDef]:
        repository = "/{path:(?!api/).+}"
        return [
            web.get(f"{repository}/info/refs", self._advertise, allow_head=False, name="git_advertise"),
            web.post(f"{repository}/{UPLOAD_PACK}", self._fetch, name="git_fetch"),
            web.post(f"{repository}/{RECEIVE_PACK}", self._push, name="git_push"),
        ]

    def _context(self, request: web.Request) -> GitContext:
        return GitContext(request, self._authenticator, self._routes, self._limits)

    async def _advertise(self, request: web.Request) -> web.StreamResponse:
        try:
            service = request.query.get("service")
            if service is None:
                raise Forbidden("Git's dumb HTTP protocol is not served; use git with GIT_SMART_HTTP unset")
            if service not in (UPLOAD_PACK, RECEIVE_PACK):
                raise Forbidden(f"the services are {UPLOAD_PACK} and {RECEIVE_PACK}, not {quoted(service)}")
            stream = FetchStream(request, responses.headers(service, "advertisement"), self._interval)
            context = self._context(request)
            await context.admit(push=service == RECEIVE_PACK)
            return await self._kept_alive(
                stream, context, None, lambda: self._relay.advertise(stream, context, service)
            )
        except Exception as error:
            return responses.plain_error(for_users(error, request))

    async def _fetch(self, request: web.Request) -> web.StreamResponse:
        try:
            stream = FetchStream(request, responses.headers(UPLOAD_PACK), self._interval)
            context = self._context(request)
            await context.admit(push=False)
            body = RequestBody(request, "max_fetch_request_size", self._config.max_fetch_request_size)
            with Spool(body, self._config.spool_dir) as spool:
                await spool.fill(math.inf)
                return await self._kept_alive(
                    stream, context, spool, lambda: self._relay.fetch(stream, context, spool)
                )
        except Exception as error:
            return responses.fetch_error(request, for_users(error, request))

    async def _push(self, request: web.Request) -> web.StreamResponse:
        try:
            body = RequestBody(request, "max_push_size", self._config.max_push_size)
        except InvalidRequest as error:
            return responses.plain_error(error)
        with (
            Spool(body, self._config.spool_dir) as spool,
            Stream(request, responses.headers(RECEIVE_PACK)) as stream,
        ):
            try:
                response = await stream.finish(await self._report(stream, spool))
            except Exception as error:
                failure = for_users(error, request)
                if stream.has_begun:
                    return await stream.finish(
                        await responses.late_push_error(request, failure, spool, self._limits)
                    )
                if isinstance(failure, Unauthenticated):
                    return responses.plain_error(failure)
                response = await responses.push_error(request, failure, spool, self._limits)
            await spool.stop()
        if not body.exhausted:
            # A client that is listening can stop sending at once. Git is not, and hangs if a proxy that has
            # seen the answer takes no more of the request.
            if not responses.is_git(request):
                with suppress(ConnectionError):
                    await response.prepare(request)
                    await response.write_eof()
            await body.drain()
        return response

    async def _report(self, stream: Stream, spool: Spool) -> bytes:
        context = self._context(stream.request)
        await context.admit(push=True)
        await spool.fill(len(pktline.FLUSH) + 1)
        if spool.body() == pktline.FLUSH:
            # Git tries its credentials with an empty push before it streams a large one.
            return b""
        with keepalive.sending(lambda: keepalive.for_push(stream, spool, self._interval)):
            return await self._relay.push(context, spool)

    async def _kept_alive(
        self,
        stream: FetchStream,
        context: GitContext,
        spool: Spool | None,
        relay: Callable[[], Awaitable[web.StreamResponse]],
    ) -> web.StreamResponse:
        """It raises only while a status can still be chosen."""
        with stream:
            try:
                with keepalive.sending(
                    lambda: stream.keepalives(spool, lambda: self._relay.lacks_majority(context))
                ):
                    return await relay()
            except Exception as error:
                if not stream.has_begun:
                    raise
                request = stream.request
                return await stream.finish(responses.late_fetch_error(request, for_users(error, request)))
