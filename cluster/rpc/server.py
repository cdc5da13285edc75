"""The server side of the calls between daemons."""

import base64
import hashlib
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

import msgspec
import structlog
from aiohttp import web

from millpond.cluster.errors import (
    ErrorBody,
    InvalidRequest,
    MillpondError,
    Unauthenticated,
    Unavailable,
    is_out_of_space,
)
from millpond.cluster.rpc import channels, signing
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT, Stream
from millpond.cluster.rpc.messages import Message
from millpond.cluster.runtime import logs, request_ids
from millpond.cluster.security.secret import ClusterSecret

log = structlog.get_logger()

_REQUEST_ID = re.compile(r"[0-9a-f]{32}")
_SIGNATURE = web.RequestKey("signature", str)
_SIGNED_WITH = web.RequestKey("signed_with", bytes)
_MESSAGE = web.RequestKey("message", Message)
_RESPONSE_BEGUN = web.RequestKey("response_begun", bool)


def error_response(error: MillpondError) -> web.Response:
    body = msgspec.json.encode(ErrorBody(error.detail))
    return web.Response(status=error.status, body=body, content_type="application/json")


class RpcServer:
    """Adds an endpoint for each call. No handler runs before its caller is authenticated."""

    def __init__(self, app: web.Application, secret: bytes | ClusterSecret, audience: str) -> None:
        self._app = app
        self._secret = ClusterSecret.of(secret)
        self._audience = audience
        self._verifier = signing.Verifier(secret, audience)
        self._headers: dict[str, Callable[[Message], str | None]] = {}
        self._frequent: dict[str, tuple[type[Message], Callable[[Any, str], Awaitable[Message]]]] = {}
        app.on_response_prepare.append(self._prove)

    def add_header(self, name: str, value_for: Callable[[Message], str | None]) -> None:
        """Add a header to every response as it is sent, unless its status is 500 or above."""
        self._headers[name] = value_for

    def accept_channels(self, around: Callable[[str], AbstractContextManager[object]]) -> None:
        """For the frequent calls. They pass no middleware, so each runs inside `around` its path."""
        end = channels.ServingEnd(self._audience, self._secret, partial(self._respond_on_channel, around))
        self._app.router.add_get(channels.PATH, end.accept)
        self._app.on_shutdown.append(end.close)

    def on_call(
        self, call: Call[RequestT, ResponseT], handler: Callable[[RequestT], Awaitable[ResponseT]]
    ) -> None:
        self.on_call_from(call, lambda message, _: handler(message))

    def on_call_from(
        self, call: Call[RequestT, ResponseT], handler: Callable[[RequestT, str], Awaitable[ResponseT]]
    ) -> None:
        """The handler also gets the caller's address."""

        async def respond(message: RequestT, request: web.Request) -> web.StreamResponse:
            return web.Response(body=msgspec.msgpack.encode(await handler(message, request.remote or "")))

        self._add(call, respond)
        if call.is_frequent:
            self._frequent[call.path] = call.request_type, handler

    def on_stream(
        self,
        call: Stream[RequestT],
        handler: Callable[[RequestT, web.Request], Awaitable[web.StreamResponse]],
    ) -> None:
        self._add(call, handler)

    def _add(
        self,
        call: Call[RequestT, ResponseT] | Stream[RequestT],
        handler: Callable[[RequestT, web.Request], Awaitable[web.StreamResponse]],
    ) -> None:
        async def serve(request: web.Request) -> web.StreamResponse:
            began = time.perf_counter()
            request_id = request.headers.get(request_ids.HEADER, "")
            if not _REQUEST_ID.fullmatch(request_id):
                return await respond(request)
            with request_ids.serving(request_id):
                response = await respond(request)
            if _SIGNATURE in request:
                _log_request(request_id, call.path, response.status, began)
            return response

        async def respond(request: web.Request) -> web.StreamResponse:
            try:
                message = await self._read_message(call, request)
                request[_MESSAGE] = cast(Message, message)
                return await handler(message, request)
            except Exception as error:
                failure = _for_the_caller(error, call.path)
            if request.get(_RESPONSE_BEGUN) and request.transport:
                # The caller must not mistake half a response for a whole one.
                request.transport.abort()
            return error_response(failure)

        self._app.router.add_post(call.path, serve)

    async def _respond_on_channel(
        self, around: Callable[[str], AbstractContextManager[object]], request: channels.Request, address: str
    ) -> channels.Response:
        began, message, status = time.perf_counter(), None, 200
        request_id = request.request_id if _REQUEST_ID.fullmatch(request.request_id) else ""
        with request_ids.serving(request_id):
            try:
                message, handler = self._read_from_channel(request)
                with around(request.path):
                    response = channels.Response({}, msgspec.msgpack.encode(await handler(message, address)))
            except Exception as error:
                failure = _for_the_caller(error, request.path)
                response, status = channels.Response({}, error=failure.detail), failure.status
        if message is not None and status < 500:
            response.headers.update(self._headers_for(message))
        if request_id:
            _log_request(request_id, request.path, status, began)
        return response

    def _read_from_channel(
        self, request: channels.Request
    ) -> tuple[Message, Callable[[Any, str], Awaitable[Message]]]:
        try:
            # The channel needs no clock, but a node whose other calls would fail must not seem sound.
            self._verifier.require_recent(request.sent_at)
        except Unauthenticated as error:
            raise Unavailable(str(error)) from None
        if request.path not in self._frequent:
            raise Unavailable(f"{request.path} is not served on a channel")
        request_type, handler = self._frequent[request.path]
        try:
            return msgspec.msgpack.decode(request.message, type=request_type), handler
        except (ValueError, RecursionError) as error:
            raise InvalidRequest(f"malformed message for {request.path}: {error}") from None

    def _headers_for(self, message: Message) -> dict[str, str]:
        return {name: value for name, value_for in self._headers.items() if (value := value_for(message))}

    async def _read_message(
        self, call: Call[RequestT, ResponseT] | Stream[RequestT], request: web.Request
    ) -> RequestT:
        signature = request.headers.get(signing.SIGNATURE_HEADER, "")
        request[_SIGNED_WITH], digest = self._verifier.verify(signature, call.path)
        request[_SIGNATURE] = signature
        try:
            if isinstance(call, Stream):
                message = base64.b64decode(request.headers.get(signing.MESSAGE_HEADER, ""))
            else:
                message = await request.read()
            if hashlib.sha256(message).hexdigest() != digest:
                raise Unauthenticated("the message is not the one that was signed")
            return msgspec.msgpack.decode(message, type=call.request_type)
        except (ValueError, RecursionError) as error:
            raise InvalidRequest(f"malformed message for {call.path}: {error}") from None

    async def _prove(self, request: web.Request, response: web.StreamResponse) -> None:
        if signature := request.get(_SIGNATURE):
            request[_RESPONSE_BEGUN] = True
            # With the caller's secret, which may not be this daemon's signing secret during a rotation.
            proof = signing.prove(request[_SIGNED_WITH], signature, response.status)
            response.headers[signing.PROOF_HEADER] = proof
        if response.status < 500 and _MESSAGE in request:
            response.headers.update(self._headers_for(request[_MESSAGE]))


def _for_the_caller(error: Exception, path: str) -> MillpondError:
    if isinstance(error, MillpondError):
        return error
    if isinstance(error, ConnectionError | TimeoutError):
        return MillpondError("the connection broke")
    log.error("call failed", route=path, why=str(error), exc_info=not is_out_of_space(error))
    cause = error.strerror if isinstance(error, OSError) else type(error).__name__
    return MillpondError(f"internal error ({cause}); the daemon's log has the details")


def _log_request(request_id: str, path: str, status: int, began: float) -> None:
    seconds = round(time.perf_counter() - began, 4)
    logs.log_request({"request_id": request_id, "route": path, "status": status, "seconds": seconds})
