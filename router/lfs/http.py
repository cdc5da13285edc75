"""The endpoints of the Git LFS protocol, under `<repository>.git/info/lfs`."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import msgspec
from aiohttp import web

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import (
    Forbidden,
    InvalidRequest,
    MillpondError,
    NotFound,
    Overloaded,
    RangeNotSatisfiable,
    Unauthenticated,
)
from millpond.cluster.rpc import lfs
from millpond.cluster.runtime import request_ids
from millpond.router.access.authenticator import Authenticator
from millpond.router.config import RouterConfig
from millpond.router.git.context import GitContext
from millpond.router.git.service import GitService
from millpond.router.git_http.access import REPOSITORY, HttpAccess
from millpond.router.lfs import batch, wire
from millpond.router.lfs.own_url import own_url
from millpond.router.lfs.service import LfsService
from millpond.router.web import ranges
from millpond.router.web.access_log import FAILURE
from millpond.router.web.body import RequestBody
from millpond.router.web.errors import for_users
from millpond.router.web.stream import ResponseStream

T = TypeVar("T")
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_CHALLENGE = 'Basic realm="Millpond"'
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class LfsHttp:
    """The route alone says which access a request needs, and for a batch its operation."""

    def __init__(
        self, config: RouterConfig, authenticator: Authenticator, git: GitService, service: LfsService
    ) -> None:
        self._config = config
        self._public = config.public
        self._access = HttpAccess(authenticator, git, is_for_lfs=True)
        self._git = git
        self._service = service

    def http_handlers(self) -> list[web.RouteDef]:
        routes = [
            ("POST", "objects/batch", "batch", self._batch),
            ("PUT", "objects/{oid}/{size}", "upload", self._upload),
            ("POST", "verify", "verify", self._verify),
            ("GET", "objects/{oid}", "download", self._download),
            ("GET", "locks", "locks", self._list_locks),
            ("POST", "locks", "locks", self._lock),
            ("POST", "locks/verify", "verify_locks", self._verify_locks),
            ("POST", "locks/{id}/unlock", "unlock", self._unlock),
        ]
        return [
            web.route(method, f"{REPOSITORY}/info/lfs/{route}", _with_errors(handler), name=f"lfs_{name}")
            for method, route, name, handler in routes
        ]

    async def _batch(self, request: web.Request) -> web.Response:
        try:
            asked = await self._read(request, wire.Batch)
        except MillpondError:
            await self._access.authorize(request, push=False)
            raise
        context = await self._access.authorize(request, push=asked.operation == "upload")
        url, files, limit = own_url(request, self._public), batch.files_in(asked), self._config.max_push_size
        if context.is_push:
            found = await self._service.offer(context, files)
            sizes, refusals = found.sizes, found.refusals
        else:
            sizes, refusals = await self._service.find(context, {file.digest for file in files}), {}
        path = context.route.path
        authorization = None if context.caller.is_anonymous else request.headers["Authorization"]
        answers = batch.Answers(
            path,
            f"{url}/{path}.git/info/lfs",
            _printable(authorization),
            limit,
            context.caller.grant.expires_at,
        )
        return _json(
            {"transfer": "basic", "objects": answers.to(asked, sizes, refusals), "hash_algo": "sha256"}
        )

    async def _upload(self, request: web.Request) -> web.StreamResponse:
        body = RequestBody(request, "max_push_size", self._config.max_push_size)
        with self._git.spool(body) as spool:
            try:
                context = await self._access.authorize(request, push=True)
                file = wire.in_url(request.match_info["oid"], request.match_info["size"])
                batch.require_within(self._config.max_push_size, file)
                await self._service.upload(context, file, spool)
                return web.Response(headers=_HEADERS)
            except Exception as error:
                response = _error(for_users(error, request))
            await spool.stop()
        if not body.exhausted:
            # Some clients read no response until they have sent everything.
            with suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof()
            await body.drain()
        return response

    async def _verify(self, request: web.Request) -> web.Response:
        context = await self._access.authorize(request, push=True)
        file = (await self._read(request, wire.Object)).checked()
        if (size := await self._size(context, file.digest)) != file.size:
            raise wire.Unprocessable(batch.size_mismatch(file, size))
        return _json({"oid": file.digest, "size": size})

    async def _download(self, request: web.Request) -> web.StreamResponse:
        context = await self._access.authorize(request, push=False)
        oid = wire.in_url(request.match_info["oid"]).digest
        headers = _HEADERS | {
            "Content-Type": "application/octet-stream",
            "Accept-Ranges": "bytes",
            "ETag": f'"{oid}"',
            "X-Accel-Buffering": "no",
        }
        if request.method == "HEAD":
            return web.Response(headers=headers | {"Content-Length": str(await self._size(context, oid))})
        span = None
        if "Range" in request.headers:
            size = await self._size(context, oid)
            try:
                span = ranges.requested(request.headers["Range"], size)
            except RangeNotSatisfiable as error:
                response = _error(error)
                response.headers["Content-Range"] = f"bytes */{size}"
                return response
            if span:
                headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        status = 206 if span else 200
        with ResponseStream(request, headers) as stream:

            def begin(length: int) -> None:
                stream.response.set_status(status)
                stream.response.content_length = length

            try:
                await self._service.download(context, oid, span, stream, begin)
            except (MillpondError, ConnectionError) as error:
                if not stream.has_begun:
                    raise
                # The response is aborted, and the client asks for the rest.
                request[FAILURE] = error
        if not stream.has_begun:
            stream.response.set_status(status)
        return stream.response

    async def _list_locks(self, request: web.Request) -> web.Response:
        context = await self._access.authorize(request, push=False)
        found = await self._service.locks(context, wire.from_query(dict(request.query), wire.ListLocks))
        return _json({"locks": list(map(wire.shown, found.locks)), **_next_cursor(found)})

    async def _verify_locks(self, request: web.Request) -> web.Response:
        context = await self._access.authorize(request, push=True)
        page, me = await self._read(request, wire.Page), context.caller.grant.name
        found = await self._service.locks(context, wire.ListLocks(page.cursor, page.limit))
        ours = [wire.shown(each) for each in found.locks if each.owner == me]
        theirs = [wire.shown(each) for each in found.locks if each.owner != me]
        return _json({"ours": ours, "theirs": theirs, **_next_cursor(found)})

    async def _lock(self, request: web.Request) -> web.Response:
        context = await self._access.authorize(request, push=True)
        locked = await self._service.lock(context, (await self._read(request, wire.CreateLock)).path)
        lock = locked.lock
        if locked.is_new:
            return _json({"lock": wire.shown(lock)}, 201)
        return _json({"lock": wire.shown(lock), "message": _held(lock)}, 409)

    async def _unlock(self, request: web.Request) -> web.Response:
        context, lock_id = await self._access.authorize(request, push=True), request.match_info["id"]
        force = (await self._read(request, wire.Unlock)).force
        if not (locks := (await self._service.locks(context, wire.ListLocks(id=lock_id))).locks):
            raise NotFound(f"{context.route.path} has no lock {quoted(lock_id)}")
        if locks[0].owner != context.caller.grant.name and not force:
            raise Forbidden(f"{_held(locks[0])}; --force unlocks it all the same")
        await self._service.unlock(context, lock_id)
        return _json({"lock": wire.shown(locks[0])})

    async def _size(self, context: GitContext, oid: str) -> int:
        if (size := (await self._service.find(context, [oid])).get(oid)) is None:
            raise NotFound(lfs.no_such_object(context.route.path, oid))
        return size

    async def _read(self, request: web.Request, kind: type[T]) -> T:
        body, data = RequestBody(request, "max_json_size", self._config.max_json_size), bytearray()
        while chunk := await body.read():
            data += chunk
        return wire.decode(bytes(data), kind)


def _with_errors(handler: _Handler) -> _Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except Exception as error:
            return _error(for_users(error, request))

    return handle


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(
        status=status, body=msgspec.json.encode(value), headers=_HEADERS, content_type=wire.MEDIA_TYPE
    )


def _error(error: MillpondError) -> web.Response:
    response = _json({"message": str(error), "request_id": request_ids.current()}, error.status)
    if isinstance(error, Unauthenticated):
        response.headers["LFS-Authenticate"] = response.headers["WWW-Authenticate"] = _CHALLENGE
    if isinstance(error, Overloaded):
        response.headers["Retry-After"] = str(error.retry_after)
    return response


def _printable(authorization: str | None) -> str | None:
    if authorization and not (authorization.isascii() and authorization.isprintable()):
        raise InvalidRequest("the Authorization header has bytes that are not printable ASCII")
    return authorization


def _held(lock: lfs.Lock) -> str:
    return f"{quoted(lock.path)} is locked by {quoted(lock.owner)}"


def _next_cursor(found: lfs.Locks) -> dict[str, str]:
    return {"next_cursor": found.locks[-1].path} if found.has_more else {}
