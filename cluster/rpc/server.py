"""The server side of the calls between daemons."""

import asyncio
import base64
import hashlib
import re
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import cast

import msgspec
import structlog
from aiohttp import web

from millpond.cluster.errors import ErrorBody, InvalidRequest, MillpondError, Unauthenticated, is_out_of_space
from millpond.cluster.rpc import signing
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT, Stream
from millpond.cluster.rpc.messages import Message
from millpond.cluster.runtime import request_ids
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
        self._verifier = signing.Verifier(secret, audience)
        app.on_response_prepare.append(self._prove)

    def add_header(self, name: str, value_for: Callable[[Message], str | None]) -> None:
        """Add a header to every response as it is sent, unless its status is 500 or above."""

        async def add(request: web.Request, response: web.StreamResponse) -> None:
            if response.status < 500 and _MESSAGE in request and (value := value_for(request[_MESSAGE])):
                response.headers[name] = value

        self._app.on_response_prepare.append(add)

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
                facts = {
                    "route": call.path,
                    "status": response.status,
                    "seconds": round(time.perf_counter() - began, 4),
                }
                # Logged after the response has been sent.
                asyncio.get_running_loop().call_soon(
                    partial(log.info, "request", request_id=request_id, **facts)
                )
            return response

        async def respond(request: web.Request) -> web.StreamResponse:
            try:
                message = await self._read_message(call, request)
                request[_MESSAGE] = cast(Message, message)
                return await handler(message, request)
            except MillpondError as error:
                failure = error
            except (ConnectionError, TimeoutError):
                failure = MillpondError("the connection broke")
            except Exception as error:
                log.error("call failed", route=call.path, why=str(error), exc_info=not is_out_of_space(error))
                cause = error.strerror if isinstance(error, OSError) else type(error).__name__
                failure = MillpondError(f"internal error ({cause}); the daemon's log has the details")
            if request.get(_RESPONSE_BEGUN) and request.transport:
                # The caller must not mistake half a response for a whole one.
                request.transport.abort()
            return error_response(failure)

        self._app.router.add_post(call.path, serve)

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
