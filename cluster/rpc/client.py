"""The client side of the calls between daemons."""

import asyncio
import base64
import ssl
from collections.abc import AsyncIterable, AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

import aiohttp
import msgspec

from millpond.cluster.errors import ErrorBody, MillpondError, Unavailable, error_from
from millpond.cluster.raft.peers import websocket_session
from millpond.cluster.rpc import channels, dechunker, signing
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT, Stream
from millpond.cluster.runtime import request_ids
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import reason

CONNECT_TIMEOUT = 2.0
_REOPEN_AFTER = 10.0
READ_BUFFER = 256 * 1024
_CROWD = 32
_READ_BUFFER_IN_A_CROWD = 32 * 1024
"""For a call made while `_CROWD` others are open. A large buffer saves CPU, but a slow reader fills it."""


class Unreachable(Unavailable):
    """The call was not delivered, or the response did not prove that it came from this cluster."""

    code = "unreachable"

    @property
    def is_unknown_call(self) -> bool:
        """The daemon runs a release that has no such endpoint."""
        return "refused the call: HTTP 404" in str(self)


class Interrupted(MillpondError):
    """The connection broke or timed out. The other side may have acted on the call."""

    code, status, exit_code = "interrupted", 503, 7


class RpcClient:
    """Signs calls and verifies responses. Raises the other side's error, Unreachable or Interrupted."""

    def __init__(
        self,
        secret: bytes | ClusterSecret,
        tls: ssl.SSLContext | None = None,
        *,
        connect_timeout: float = CONNECT_TIMEOUT,
        opens_channels: bool = False,
    ) -> None:
        """With `opens_channels`, a frequent call that succeeds opens a channel for those that follow."""
        self._websockets = websocket_session(tls) if opens_channels else None
        self._channels: dict[tuple[str, str], channels.CallingEnd] = {}
        self._background = Background()
        self._open_posts = 0
        self._secret = ClusterSecret.of(secret)
        self.observers: list[Callable[[str, Mapping[str, str]], None]] = []
        """Each gets the audience and the headers of every verified response, before the caller does."""
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=60, ssl=tls or True),
            timeout=aiohttp.ClientTimeout(total=None, connect=connect_timeout),
            request_class=dechunker.Request,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        )

    async def close(self) -> None:
        await self._background.close()
        await self._session.close()
        if self._websockets:
            await self._websockets.close()

    def has_channel(self, url: str, audience: str) -> bool:
        channel = self._channels.get((url, audience))
        return channel is not None and channel.is_ready

    async def call(
        self,
        url: str,
        audience: str,
        call: Call[RequestT, ResponseT],
        request: RequestT,
        timeout: float | None = None,
    ) -> ResponseT:
        message = msgspec.msgpack.encode(request)
        try:
            if timeout is None:
                data = await self._exchange(url, audience, call, message)
            else:
                async with asyncio.timeout(timeout):
                    data = await self._exchange(url, audience, call, message)
        except TimeoutError:
            raise Interrupted(f"{url} did not answer within {timeout} s") from None
        try:
            return msgspec.msgpack.decode(data, type=call.response_type)
        except (ValueError, RecursionError) as error:
            raise Interrupted(f"the answer of {url} is malformed: {error}") from None

    @asynccontextmanager
    async def stream(
        self,
        url: str,
        audience: str,
        call: Stream[RequestT],
        request: RequestT,
        body: bytes | AsyncIterable[bytes] = b"",
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yield a successful response, to be read inside the block."""
        async with self._post(url, audience, call.path, msgspec.msgpack.encode(request), body) as response:
            yield response

    async def _exchange(
        self, url: str, audience: str, call: Call[RequestT, ResponseT], message: bytes
    ) -> bytes:
        if (
            call.is_frequent
            and len(message) <= channels.MAX_MESSAGE_BYTES
            and self.has_channel(url, audience)
        ):
            answer = await self._channels[url, audience].call(call.path, request_ids.current(), message)
            if answer is None:
                raise Interrupted(f"the connection to {url} broke")
            for observer in self.observers:
                observer(audience, answer.headers)
            if answer.error:
                raise error_from(answer.error)
            return answer.message
        if channel := self._channels.get((url, audience)):
            channel.end_if_outdated()
        async with self._post(url, audience, call.path, message) as response:
            data = await response.read()
        if call.is_frequent and self._websockets and (url, audience) not in self._channels:
            self._channels[url, audience] = channels.CallingEnd()
            self._background.spawn(self._keep_channel(self._websockets, url, audience))
        return data

    async def _keep_channel(self, session: aiohttp.ClientSession, url: str, audience: str) -> None:
        try:
            if not await self._channels[url, audience].run(session, url, audience, self._secret):
                await asyncio.sleep(_REOPEN_AFTER)
        finally:
            del self._channels[url, audience]

    @asynccontextmanager
    async def _post(
        self,
        url: str,
        audience: str,
        path: str,
        message: bytes,
        body: bytes | AsyncIterable[bytes] | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        secret = self._secret.signing
        signature = signing.sign(secret, audience, path, message)
        headers = {signing.SIGNATURE_HEADER: signature}
        if request_id := request_ids.current():
            headers[request_ids.HEADER] = request_id
        if body is not None:
            headers[signing.MESSAGE_HEADER] = base64.b64encode(message).decode()
        data = message if body is None else body
        buffer = READ_BUFFER if self._open_posts < _CROWD else _READ_BUFFER_IN_A_CROWD
        self._open_posts += 1
        try:
            async with self._session.post(
                url + path, data=data, headers=headers, allow_redirects=False, read_bufsize=buffer
            ) as response:
                _pause_the_socket_with_tls(response)
                proof = response.headers.get(signing.PROOF_HEADER, "")
                if not signing.is_proof(proof, secret, signature, response.status):
                    raise Unreachable(f"{url} refused the call: {(await _error_in(response))!s}")
                for observer in self.observers:
                    observer(audience, response.headers)
                if response.status != 200:
                    raise await _error_in(response)
                yield response
        except aiohttp.ClientSSLError as error:
            raise Unreachable(f"no TLS connection to {url}: {reason(error.__cause__ or error)}") from error
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            raise Unreachable(f"cannot connect to {url}") from error
        except aiohttp.ClientError as error:
            raise Interrupted(f"the connection to {url} broke") from error
        finally:
            self._open_posts -= 1


def _pause_the_socket_with_tls(response: aiohttp.ClientResponse) -> None:
    """Paused TLS reads ahead by default. If it meets the connection's end, it drops what is not decrypted."""
    transport = response.connection.transport if response.connection else None
    if set_limits := getattr(transport, "set_read_buffer_limits", None):
        set_limits(high=1, low=0)


async def _error_in(response: aiohttp.ClientResponse) -> MillpondError:
    body = b""
    while len(body) < READ_BUFFER and (chunk := await response.content.readany()):
        body += chunk
    try:
        return error_from(msgspec.json.decode(body, type=ErrorBody).error)
    except msgspec.DecodeError:
        return MillpondError(f"HTTP {response.status} from something that is not this cluster's daemon")
