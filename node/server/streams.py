"""Sends and receives the bodies of the endpoints that stream."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

from aiohttp import ClientPayloadError, web
from aiohttp.http import HttpProcessingError

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.response_copies import OFFER_HEADER, Offer
from millpond.cluster.runtime.response_writer import FileRange, ResponseWriter
from millpond.node.reads.upload_pack import StreamedBody


async def send(request: web.Request, body: bytes | StreamedBody, timeout: float) -> web.StreamResponse:
    if isinstance(body, bytes):
        return web.Response(body=body)
    response = web.StreamResponse()
    response.content_length = body.size
    writer = ResponseWriter(request, response, timeout)
    async with aclosing(body.chunks) as chunks:
        async for chunk in chunks:
            if isinstance(chunk, Offer):
                response.headers[OFFER_HEADER] = chunk.header
                await writer.send_headers()
            elif isinstance(chunk, FileRange):
                await writer.send_file(chunk)
            else:
                await writer.write([chunk])
    return response


async def body_of(request: web.Request, timeout: float) -> AsyncIterator[bytes]:
    """A broken connection must not pass for a cut-off pack, which would be refused for good."""
    try:
        while not request.content.at_eof():
            async with asyncio.timeout(timeout):
                chunk = await request.content.readany()
            if chunk:
                yield chunk
    except TimeoutError:
        raise Unavailable(f"the router sent nothing for {timeout:g} s") from None
    except (ConnectionError, ClientPayloadError, HttpProcessingError, web.RequestPayloadError):
        raise Unavailable("the connection broke before the whole request had arrived") from None
