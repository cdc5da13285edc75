"""The node's routes for browsing."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from aiohttp import web

from millpond.cluster.rpc import browse
from millpond.cluster.rpc.routes import A, Call, Stream
from millpond.cluster.rpc.server import RpcServer
from millpond.node import streams
from millpond.node.browse import reads
from millpond.node.browse.comparisons import compare
from millpond.node.browse.downloads import Downloads, archivable
from millpond.node.browse.scene import Reader, Scene
from millpond.node.browse.workers import Workers
from millpond.node.config import NodeConfig
from millpond.node.reads.pack_cache import PackCache
from millpond.node.reads.upload_pack import Transfer
from millpond.node.sets import Sets

Q = TypeVar("Q", bound=browse.Question)


def add_browse_routes(
    server: RpcServer, sets: Sets, workers: Workers, cache: PackCache, config: NodeConfig
) -> None:
    def reader(question: browse.Question) -> Reader:
        return Reader(sets[question.route.set_id].kit, workers, config.browse_timeout)

    def on_read(route: Call[Q, A], work: Callable[[Q, Scene], Awaitable[A]]) -> None:
        server.on_call(route, lambda question: reader(question).read(partial(work, question), question.route))

    def on_download(route: Stream[Q], begin: Callable[[Downloads, Q], Transfer]) -> None:
        async def send(question: Q, request: web.Request) -> web.StreamResponse:
            transfer = begin(Downloads(reader(question), cache), question)
            return await streams.send(request, transfer, config.idle_timeout)

        server.on_stream(route, send)

    async def on_compare(question: browse.CompareQuestion) -> browse.Comparison:
        own, routes = reader(question), filter(None, (question.route, question.head_route))
        return await own.read(partial(compare, own.kit.views, question), *routes)

    server.on_call(browse.REFS, lambda question: reads.refs(sets[question.route.set_id].kit, question))
    server.on_call(browse.COMPARE, on_compare)
    on_read(browse.COMMIT, reads.commit)
    on_read(browse.HISTORY, reads.history)
    on_read(browse.TREE, reads.tree)
    on_read(browse.FILE, reads.file)
    on_read(browse.ARCHIVABLE, archivable)
    on_download(browse.BLOB, Downloads.blob)
    on_download(browse.ARCHIVE, Downloads.archive)
