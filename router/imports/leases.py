"""Reaches the node that holds a capture or an intake. The id says which, so any router can."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import suppress

from aiohttp import web

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound, Unavailable
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.state.records import File
from millpond.router.fleet.fleet import Fleet
from millpond.router.web.body import RequestBody
from millpond.router.web.stream import ResponseStream

_NODE_TIMEOUT = 60.0
_RELEASE_TIMEOUT = 5.0


def name_of(lease: m.LeaseRequest) -> str:
    return f"{lease.set_id}.{lease.storage_id}.{lease.id}"


class LeaseLocator:
    """Keeps no state: a lease's name is `<set id>.<storage id>.<lease id>`."""

    def __init__(self, fleet: Fleet, idle_timeout: float) -> None:
        self._fleet, self._idle_timeout = fleet, idle_timeout

    def find(self, name: str) -> tuple[m.Storage, m.LeaseRequest]:
        parts = re.fullmatch(r"([0-9]{1,9})\.([^.]+)\.([0-9a-f]{32})", name)
        if not parts or parts[2] not in self._fleet.nodes:
            raise NotFound(f"there is no capture or intake {quoted(name)}")
        return self._fleet.nodes[parts[2]].storage, m.LeaseRequest(int(parts[1]), parts[2], parts[3])

    async def release(self, name: str) -> None:
        """If the node cannot be told, the lease expires by itself."""
        holder, lease = self.find(name)
        with suppress(MillpondError):
            await self._fleet.rpc.call(holder.url, holder.id, calls.RELEASE, lease, _RELEASE_TIMEOUT)

    async def offer(self, name: str, files: tuple[File, ...]) -> tuple[str, ...]:
        """The digests of those that need not be sent."""
        holder, lease = self.find(name)
        request = m.OfferFiles(lease.set_id, lease.id, files)
        try:
            answer = await self._fleet.rpc.call(
                holder.url, holder.id, calls.OFFER_FILES, request, _NODE_TIMEOUT
            )
        except MillpondError as error:
            raise _explained(error, holder) from None
        return answer.present

    async def send_file(
        self, name: str, digest: str, offset: int, request: web.Request
    ) -> web.StreamResponse:
        holder, lease = self.find(name)
        rpc_request = m.LeasedFileRequest(lease.set_id, lease.id, File(_checked(digest), 0), offset)
        headers = {"Cache-Control": "no-store", "Content-Type": "application/octet-stream"}
        if request.method == "HEAD":
            return web.StreamResponse(headers=headers)
        clock = asyncio.get_running_loop().time
        with ResponseStream(request, headers, self._idle_timeout) as stream:
            try:
                async with (
                    asyncio.timeout(_NODE_TIMEOUT) as timeout,
                    self._fleet.rpc.stream(
                        holder.url, holder.id, calls.CAPTURED_FILE, rpc_request
                    ) as response,
                ):
                    stream.response.content_length = response.content_length
                    async for chunk in response.content.iter_any():
                        timeout.reschedule(None)
                        await stream.write([chunk])
                        timeout.reschedule(clock() + _NODE_TIMEOUT)
            except (MillpondError, TimeoutError, ConnectionError) as error:
                if not stream.has_begun:
                    raise _explained(error, holder) from None
                return stream.response
            await stream.finish()
        return stream.response

    async def receive_file(self, name: str, digest: str, request: web.Request) -> None:
        size = request.content_length
        body = RequestBody(request, "Content-Length", size or 0)
        clock = asyncio.get_running_loop().time

        async def chunks(timeout: asyncio.Timeout) -> AsyncIterator[bytes]:
            while True:
                timeout.reschedule(None)
                chunk = await body.read()
                timeout.reschedule(clock() + _NODE_TIMEOUT)
                if not chunk:
                    return
                yield chunk

        try:
            holder, lease = self.find(name)
            if size is None:
                raise InvalidRequest("a file is sent with its Content-Length")
            rpc_request = m.LeasedFileRequest(lease.set_id, lease.id, File(_checked(digest), size))
            try:
                async with (
                    asyncio.timeout(_NODE_TIMEOUT) as timeout,
                    self._fleet.rpc.stream(
                        holder.url, holder.id, calls.INTAKE_FILE, rpc_request, chunks(timeout)
                    ),
                ):
                    pass
            except (MillpondError, TimeoutError) as error:
                raise _explained(error, holder) from None
        except MillpondError:
            # A client that is still sending would see a broken pipe, and not the reason.
            with suppress(RuntimeError):
                await body.drain()
            raise


def _checked(digest: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{64}", digest):
        raise InvalidRequest(f"{quoted(digest)} is not a SHA-256 in 64 lower-case hex digits")
    return digest


def _explained(error: Exception, holder: m.Storage) -> MillpondError:
    if isinstance(error, MillpondError) and not isinstance(error, Interrupted):
        return error
    return Unavailable(f"the transfer with {holder.name} broke off; try again")
