"""The node's endpoints for reading commits, trees, files and archives."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from aiohttp import web

from millpond.cluster.rpc import browse
from millpond.cluster.rpc.calls import Call, ResponseT, Stream
from millpond.cluster.rpc.server import RpcServer
from millpond.node.browse import batches, lfs_archives, lfs_files, reads, refs
from millpond.node.browse.archives import Archives, archivable
from millpond.node.browse.blame import blame
from millpond.node.browse.comparisons import compare
from millpond.node.browse.histories import history
from millpond.node.browse.reader import ReadRunner, RepositoryReader
from millpond.node.browse.search import search
from millpond.node.browse.worker_pool import WorkerPool
from millpond.node.config import NodeConfig
from millpond.node.reads.pack_cache import PackCache
from millpond.node.reads.upload_pack import StreamedBody
from millpond.node.server import streams
from millpond.node.server.local_sets import LocalSets

RequestT = TypeVar("RequestT", bound=browse.BrowseRequest)

_MOST_ARCHIVE_THREADS = 16


def add_browse_endpoints(
    server: RpcServer, sets: LocalSets, workers: WorkerPool, cache: PackCache, config: NodeConfig
) -> None:
    # Compressing LFS objects must leave most of the node's threads to the journal.
    archive_threads = asyncio.Semaphore(min(os.cpu_count() or 1, _MOST_ARCHIVE_THREADS))

    def read_runner(request: browse.BrowseRequest) -> ReadRunner:
        return ReadRunner(sets[request.route.set_id].context, workers, cache, config.browse_timeout)

    def on_read(
        call: Call[RequestT, ResponseT], work: Callable[[RequestT, RepositoryReader], Awaitable[ResponseT]]
    ) -> None:
        server.on_call(call, lambda request: read_runner(request).read(partial(work, request), request.route))

    def on_download(call: Stream[RequestT], begin: Callable[[Archives, RequestT], StreamedBody]) -> None:
        async def send(request: RequestT, http_request: web.Request) -> web.StreamResponse:
            body = begin(Archives(read_runner(request)), request)
            return await streams.send(http_request, body, config.idle_timeout)

        server.on_stream(call, send)

    async def on_compare(request: browse.CompareRequest) -> browse.Comparison:
        own, routes = read_runner(request), filter(None, (request.route, request.head_route))
        return await own.read(partial(compare, own.context.views, request), *routes)

    async def lfs_file(request: browse.FindPathRequest, reader: RepositoryReader) -> browse.File:
        return await lfs_files.find(sets[request.route.set_id].context, request, reader)

    def lfs_object(archives: Archives, request: browse.ReadLfsObjectRequest) -> StreamedBody:
        return lfs_files.download(archives.read_runner.context, request)

    def lfs_archive(archives: Archives, request: browse.ArchiveRequest) -> StreamedBody:
        return StreamedBody(lfs_archives.LfsArchive(archives, archive_threads, request).chunks())

    server.on_call(browse.REFS, lambda request: refs.by_name(sets[request.route.set_id].context, request))
    server.on_call(browse.COMPARE, on_compare)
    on_read(browse.COMMIT, reads.commit)
    on_read(browse.SELECTED_REFS, refs.selected)
    on_read(browse.COMMITS, batches.commits)
    on_read(browse.FILES, batches.files)
    on_read(browse.SIGNATURE, reads.signature)
    on_read(browse.TAG, reads.tag)
    on_read(browse.HISTORY, history)
    on_read(browse.FILTERED_HISTORY, history)
    on_read(browse.BLAME, blame)
    on_read(browse.SEARCH, search)
    on_read(browse.SEARCH_PATHS, reads.search_paths)
    on_read(browse.TREE_WITH_COMMITS, reads.tree_with_commits)
    on_read(browse.TREE, reads.tree)
    on_read(browse.FILE, reads.file)
    on_read(browse.ARCHIVABLE, archivable)
    on_download(browse.BLOB, Archives.blob)
    on_download(browse.ARCHIVE, Archives.archive)
    on_read(browse.LFS_FILE, lfs_file)
    on_read(browse.LFS_ARCHIVABLE, lfs_archives.archivable)
    on_download(browse.LFS_OBJECT, lfs_object)
    on_download(browse.LFS_ARCHIVE, lfs_archive)
