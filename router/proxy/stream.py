"""Passes a replica's long response on to a client, as it arrives."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager

import structlog
from aiohttp import ClientResponse, StreamReader

from millpond.cluster.rpc.messages import Storage
from millpond.router.fleet.failover import Failover
from millpond.router.proxy.sink import ByteSink

log = structlog.get_logger()

HELD_BACK = 1024 * 1024
"""A response known to be no larger than this is passed on only when it is whole."""

OpenStream = Callable[[Storage], AbstractAsyncContextManager[ClientResponse]]

SendStart = Callable[[Storage, Mapping[str, str]], Awaitable[None]]
"""Gets a response's headers, and sends the client whatever comes before that response's body."""


async def proxy_stream(
    sink: ByteSink,
    failover: Failover,
    set_id: int,
    call: OpenStream,
    reroute: Callable[[], Awaitable[int]],
    send_start: SendStart | None = None,
) -> None:
    """Raises only while the client has had nothing from a node. After that a failure aborts the sink."""

    async def attempt(storage: Storage) -> bytes:
        async with call(storage) as response:
            if send_start:
                await send_start(storage, response.headers)
            # Until the client has seen a byte, another replica can still take over.
            small = response.content_length is not None and response.content_length <= HELD_BACK
            chunk = await (response.read() if small else response.content.readany())
            if response.content.at_eof():
                return chunk
            failover.is_responding = True
            await sink.write([chunk])
            async for pieces in batches(response.content, len(chunk)):
                await sink.write(pieces)
        return b""

    try:
        rest = await failover.run(set_id, attempt, reroute)
    except Exception as error:
        if not failover.is_responding:
            raise
        if not sink.is_closed:
            log.warning("an answer broke off", repository=failover.subject, cause=str(error))
            sink.abort()
    else:
        await sink.finish(rest)


async def batches(content: StreamReader, taken: int) -> AsyncIterator[list[bytes]]:
    """All that has arrived, each time, in the pieces that it came in. `readany` would copy them into one."""
    pieces = []
    async for piece, _ in content.iter_chunks():
        pieces.append(piece)
        if (taken := taken + len(piece)) == content.total_bytes:
            yield pieces
            pieces = []
    yield pieces
