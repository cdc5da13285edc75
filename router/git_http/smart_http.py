"""The endpoints of Git's smart HTTP protocol."""

import socket
from contextlib import suppress

from aiohttp import web

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Forbidden, InvalidRequest, MillpondError, Unauthenticated
from millpond.router.access.authenticator import Authenticator
from millpond.router.config import RouterConfig
from millpond.router.git.context import Redirect
from millpond.router.git.service import GitService
from millpond.router.git.spool import Spool
from millpond.router.git_http import responses
from millpond.router.git_http.access import REPOSITORY, HttpAccess
from millpond.router.git_http.archive_stream import ArchiveStream
from millpond.router.git_http.gzip_keepalive import PaddedStream
from millpond.router.git_http.head import HeadSink
from millpond.router.git_http.responses import RECEIVE_PACK, UPLOAD_ARCHIVE, UPLOAD_PACK
from millpond.router.web.access_log import FAILURE
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users
from millpond.router.web.stream import ResponseStream


class SmartHttp:
    """Turns HTTP requests into calls of `GitService`, and its errors into statuses and headers."""

    def __init__(self, config: RouterConfig, authenticator: Authenticator, git: GitService) -> None:
        self._config = config
        self._access = HttpAccess(authenticator, git)
        self._git = git
        # The kernel is better at telling a stalled client from a slow one, where it can be asked to.
        self._write_timeout = None if hasattr(socket, "TCP_USER_TIMEOUT") else config.idle_timeout

    def http_handlers(self) -> list[web.RouteDef]:
        return [
            web.get(f"{REPOSITORY}/info/refs", self._advertise, allow_head=False, name="git_advertise"),
            web.head(f"{REPOSITORY}/info/refs", self._head, name="git_advertise"),
            web.post(f"{REPOSITORY}/{UPLOAD_PACK}", self._fetch, name="git_fetch"),
            web.post(f"{REPOSITORY}/{UPLOAD_ARCHIVE}", self._archive, name="git_archive"),
            web.post(f"{REPOSITORY}/{RECEIVE_PACK}", self._push, name="git_push"),
        ]

    async def _advertise(self, request: web.Request) -> web.StreamResponse:
        try:
            service = _service_of(request)
        except Forbidden as error:
            return responses.plain_error(error)
        with PaddedStream(request, responses.headers(service, "advertisement")) as stream:
            try:
                context = await self._access.authorize(request, push=service == RECEIVE_PACK)
                await self._git.advertise(context, stream, stream.send_padding)
            except Redirect as moved:
                return responses.redirect(request, moved, service)
            except Exception as error:
                failure = for_users(error, request)
                if not stream.has_begun:
                    return responses.plain_error(failure)
                request[FAILURE] = failure
        return stream.response

    async def _head(self, request: web.Request) -> web.StreamResponse:
        """The status and headers of the same GET. Tools use it to see whether a repository is there."""
        try:
            service = _service_of(request)
            context = await self._access.authorize(request, push=service == RECEIVE_PACK)
            await self._git.advertise(context, sink := HeadSink())
        except Redirect as moved:
            return responses.redirect(request, moved, service)
        except Exception as error:
            return responses.plain_error(for_users(error, request))
        return sink.response(responses.headers(service, "advertisement"))

    async def _fetch(self, request: web.Request) -> web.StreamResponse:
        return await self._read(request, UPLOAD_PACK)

    async def _archive(self, request: web.Request) -> web.StreamResponse:
        return await self._read(request, UPLOAD_ARCHIVE)

    async def _read(self, request: web.Request, service: str) -> web.StreamResponse:
        kind = PaddedStream if service == UPLOAD_PACK else ArchiveStream
        with kind(request, responses.headers(service), self._write_timeout) as stream:
            try:
                context = await self._access.authorize(request, push=False)
                body = RequestBody(request, "max_fetch_request_size", self._config.max_fetch_request_size)
                with self._git.spool(body) as spool:
                    if service == UPLOAD_PACK:
                        await self._git.fetch(context, spool, stream, stream.send_padding, stream.send_file)
                    else:
                        await self._git.archive(context, spool, stream, stream.send_padding)
            except Exception as error:
                request[FAILURE] = failure = for_users(error, request)
                if not stream.has_begun:
                    return responses.fetch_error(request, service, failure)
        return stream.response

    async def _push(self, request: web.Request) -> web.StreamResponse:
        try:
            body = RequestBody(request, "max_push_size", self._config.max_push_size)
        except InvalidRequest as error:
            return responses.plain_error(error)
        with (
            self._git.spool(body) as spool,
            ResponseStream(request, responses.headers(RECEIVE_PACK)) as stream,
        ):
            try:
                context = await self._access.authorize(request, push=True)
                await self._git.push(context, spool, stream)
                response = stream.response
            except Exception as error:
                request[FAILURE] = failure = for_users(error, request)
                if stream.has_begun:
                    return stream.response
                if isinstance(failure, Unauthenticated):
                    return responses.plain_error(failure)
                response = await self._push_error(request, failure, spool)
            await spool.stop()
        if not body.exhausted:
            # Other clients get the response first, so that they can stop sending. Git reads nothing until it
            # has sent everything, and hangs if a proxy that has seen the response stops reading the request.
            if not responses.is_git(request):
                with suppress(ConnectionError):
                    await response.prepare(request)
                    await response.write_eof()
            await body.drain()
        return response

    async def _push_error(self, request: web.Request, error: MillpondError, spool: Spool) -> web.Response:
        report = (
            None if responses.wants_status(request, error) else await self._git.push_refusal(error, spool)
        )
        if report is None:
            return responses.plain_error(error)
        return responses.error_in_packets(RECEIVE_PACK, report, error)


def _service_of(request: web.Request) -> str:
    service = request.query.get("service")
    if service is None:
        raise Forbidden("Git's dumb HTTP protocol is not served; use git with GIT_SMART_HTTP unset")
    if service not in (UPLOAD_PACK, RECEIVE_PACK):
        raise Forbidden(f"the services are {UPLOAD_PACK} and {RECEIVE_PACK}, not {quoted(service)}")
    return service
