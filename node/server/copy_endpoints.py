"""The node's endpoints for routers that keep copies of its cached responses."""

from aiohttp import web

from millpond.cluster.rpc import response_copies
from millpond.cluster.rpc.server import RpcServer
from millpond.node.reads.router_copies import RouterCopies
from millpond.node.reads.upload_pack import StreamedBody
from millpond.node.server.streams import send


def add_copy_endpoints(server: RpcServer, copies: RouterCopies, idle_timeout: float) -> None:
    async def copy(request: response_copies.CopyResponse, http_request: web.Request) -> web.StreamResponse:
        return await send(http_request, StreamedBody(copies.copy(request)), idle_timeout)

    server.on_stream(response_copies.COPY, copy)
    server.on_call(response_copies.RESUME, copies.resume)
    server.on_call(response_copies.CHECK, copies.check)
