"""The node's routes for browsing."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from aiohttp import web

from millpond.cluster.rpc import browse
from millpond.cluster.rpc.calls import Call, ResponseT, Stream
from millpond.cluster.rpc.server import RpcServer
from millpond.node.browse import reads
from millpond.node.browse.archives import Archives, archivable
from millpond.node.browse.comparisons import compare
from millpond.node.browse.snapshot import RepositorySnapshot, SnapshotReader
from millpond.node.browse.worker_pool import WorkerPool
from millpond.node.config import NodeConfig
from millpond.node.reads.pack_cache import PackCache
from millpond.node.reads.upload_pack import Transfer
from millpond.node.server import streams
from millpond.node.server.sets import Sets

RequestT = TypeVar("RequestT", bound=browse.BrowseRequest)


def add_browse_routes(
    server: RpcServer, sets: Sets, workers: WorkerPool, cache: PackCache, config: NodeConfig
) -> None:
    def reader(rpc_request: browse.BrowseRequest) -> SnapshotReader:
        return SnapshotReader(sets[rpc_request.route.set_id].context, workers, config.browse_timeout)

    def on_read(
        route: Call[RequestT, ResponseT], work: Callable[[RequestT, RepositorySnapshot], Awaitable[ResponseT]]
    ) -> None:
        server.on_call(
            route, lambda rpc_request: reader(rpc_request).read(partial(work, rpc_request), rpc_request.route)
        )

    def on_download(route: Stream[RequestT], begin: Callable[[Archives, RequestT], Transfer]) -> None:
        async def send(rpc_request: RequestT, request: web.Request) -> web.StreamResponse:
            transfer = begin(Archives(reader(rpc_request), cache), rpc_request)
            return await streams.send(request, transfer, config.idle_timeout)

        server.on_stream(route, send)

    async def on_compare(rpc_request: browse.CompareRequest) -> browse.Comparison:
        own, routes = reader(rpc_request), filter(None, (rpc_request.route, rpc_request.head_route))
        return await own.read(partial(compare, own.context.views, rpc_request), *routes)

    server.on_call(
        browse.REFS, lambda rpc_request: reads.refs(sets[rpc_request.route.set_id].context, rpc_request)
    )
    server.on_call(browse.COMPARE, on_compare)
    on_read(browse.COMMIT, reads.commit)
    on_read(browse.HISTORY, reads.history)
    on_read(browse.TREE, reads.tree)
    on_read(browse.FILE, reads.file)
    on_read(browse.ARCHIVABLE, archivable)
    on_download(browse.BLOB, Archives.blob)
    on_download(browse.ARCHIVE, Archives.archive)
