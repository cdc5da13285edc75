"""The bodies of the routes that stream."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

from aiohttp import ClientPayloadError, web
from aiohttp.http import HttpProcessingError

from millpond.cluster.errors import Unavailable
from millpond.cluster.outlet import Outlet, Stretch
from millpond.node.reads.upload_pack import Transfer


async def send(request: web.Request, answer: bytes | Transfer, patience: float) -> web.StreamResponse:
    if isinstance(answer, bytes):
        return web.Response(body=answer)
    response = web.StreamResponse()
    response.content_length = answer.size
    outlet = Outlet(request, response, patience)
    async with aclosing(answer.chunks) as chunks:
        async for chunk in chunks:
            await (outlet.send_file(chunk) if isinstance(chunk, Stretch) else outlet.write([chunk]))
    return response


async def body_of(request: web.Request, patience: float) -> AsyncIterator[bytes]:
    """A broken connection must not pass for a cut-off pack, which would be refused for good."""
    try:
        while not request.content.at_eof():
            async with asyncio.timeout(patience):
                chunk = await request.content.readany()
            if chunk:
                yield chunk
    except TimeoutError:
        raise Unavailable(f"the router sent nothing for {patience:g} s") from None
    except (ConnectionError, ClientPayloadError, HttpProcessingError, web.RequestPayloadError):
        raise Unavailable("the connection broke before the whole request had arrived") from None
