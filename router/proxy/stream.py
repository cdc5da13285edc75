"""Passes a replica's long response on to a client, as it arrives."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

import structlog
from aiohttp import ClientResponse

from millpond.cluster.rpc import dechunker
from millpond.cluster.rpc.messages import Storage
from millpond.router.fleet.failover import Failover
from millpond.router.proxy.sink import ByteSink, Pieces

log = structlog.get_logger()

HELD_BACK = 1024 * 1024
"""A response known to be no larger than this is passed on only when it is whole."""

_LAST_CALL_TIMEOUT = 1.0

OpenStream = Callable[[Storage], AbstractAsyncContextManager[ClientResponse]]

AskWhole = Callable[[Storage], Awaitable[bytes]]
"""A cheaper way to get a short response. If it gives nothing, the stream is opened."""


class Start(NamedTuple):
    """What a client has been sent ahead of the node's body."""

    is_whole: bool
    """It was all of the response."""
    resume: Callable[[], Awaitable[object]]
    """Has the node send the rest, and end its response."""


SendStart = Callable[[Storage, Mapping[str, str]], Awaitable[Start | None]]
"""Gets a response's headers, and sends the client whatever comes before that response's body."""


async def proxy_stream(
    sink: ByteSink,
    failover: Failover,
    set_id: int,
    call: OpenStream,
    reroute: Callable[[], Awaitable[int]],
    send_start: SendStart | None = None,
    ask_whole: AskWhole | None = None,
) -> None:
    """Raises only while the client has had nothing from a node.

    After that a failure aborts the sink, unless the client has had the whole response.
    """
    is_whole = False

    async def attempt(storage: Storage) -> bytes:
        nonlocal is_whole
        if ask_whole and (whole := await ask_whole(storage)):
            return whole
        async with call(storage) as response:
            if send_start and (start := await send_start(storage, response.headers)):
                if start.is_whole:
                    is_whole = failover.is_responding = True
                    # Hanging up would free the node's slot too, but cost the connection.
                    async with asyncio.timeout(_LAST_CALL_TIMEOUT):
                        await start.resume()
                        return await response.read()
                await start.resume()
            # Until the client has seen a byte, another replica can still take over.
            small = response.content_length is not None and response.content_length <= HELD_BACK
            chunk = await (response.read() if small else response.content.readany())
            if response.content.at_eof():
                return chunk
            failover.is_responding = True
            response_batches = batches(response, [chunk])
            del chunk  # Or it would stay in memory until the response ends.
            async for pieces in response_batches:
                await sink.write(pieces)
        return b""

    try:
        rest = await failover.run(set_id, attempt, reroute)
    except Exception as error:
        if not failover.is_responding:
            raise
        if is_whole:
            await sink.finish()
        elif not sink.is_closed:
            log.warning("an answer broke off", repository=failover.subject, cause=str(error))
            sink.abort()
    else:
        await sink.finish(rest)


async def batches(response: ClientResponse, pieces: list[bytes] | None = None) -> AsyncIterator[Pieces]:
    """All that has arrived, each time, in the pieces that it came in. `readany` would copy them into one.

    Nothing is read until the next batch is asked for, so a slow client keeps one batch in memory, not two.
    Nor is the connection's end seen early, at which aiohttp would drop what it has not parsed.
    `pieces` are those that the caller has already read. They begin the first batch.
    """
    dechunker.allow_views(response)
    content, pieces = response.content, pieces or []
    taken, chunks = sum(map(len, pieces)), content.iter_chunks()
    while True:
        if pieces and taken == content.total_bytes:
            # Once the response has all arrived, its connection may serve another call.
            connection = None if content.is_eof() else response.connection
            if transport := connection.transport if connection else None:
                transport.pause_reading()
            yield pieces
            pieces = []
            if transport and not transport.is_closing():
                transport.resume_reading()
        if not (chunk := await anext(chunks, None)):
            break
        pieces.append(chunk[0])
        taken += len(chunk[0])
    yield pieces
