"""Starts and stops a node."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from functools import partial

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from millpond.cluster.errors import Unavailable
from millpond.cluster.raft import Peers
from millpond.cluster.rpc import browse, calls, edits, lfs
from millpond.cluster.rpc.client import READ_BUFFER, RpcClient
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.runtime import daemon
from millpond.cluster.runtime.inflight import InflightRequests
from millpond.cluster.security.reloader import CredentialReloader
from millpond.node.admission import Admissions
from millpond.node.browse.limits import MEMORY
from millpond.node.browse.worker_pool import WorkerPool
from millpond.node.config import NodeConfig
from millpond.node.git.command import Git
from millpond.node.reads.pack_cache import PackCache
from millpond.node.reads.router_copies import RouterCopies
from millpond.node.replicas.adoption import Adopter
from millpond.node.replicas.file_fetcher import FileFetcher
from millpond.node.server.announcements import announce_forever
from millpond.node.server.browse_endpoints import add_browse_endpoints
from millpond.node.server.copy_endpoints import add_copy_endpoints
from millpond.node.server.edit_endpoints import add_edit_endpoints
from millpond.node.server.endpoints import add_endpoints
from millpond.node.server.eraser import Eraser
from millpond.node.server.lfs_endpoints import add_lfs_endpoints
from millpond.node.server.local_set import NodeContext
from millpond.node.server.local_sets import LocalSets
from millpond.node.server.purge_endpoints import add_purge_endpoints
from millpond.node.server.rollback_check import check_for_rollback
from millpond.node.server.scrub import Scrubber
from millpond.node.server.trash_evictor import TrashEvictor
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.space import Space

log = structlog.get_logger()

# Enough that slow syncs of large packs never leave the journal waiting for a thread.
_THREADS = 64
_DRAIN_TIME = 5.0
_WORTH_FINISHING = (
    {calls.RECEIVE_PACK.path, calls.SMALL_PUSH.path, calls.UPLOAD_PACK.path, calls.SMALL_LISTING.path}
    | {calls.OPERATE.path, calls.OPTIMIZE.path}
    | {lfs.UPLOAD.path, lfs.UPLOAD_SMALL.path, lfs.DOWNLOAD.path}
    | edits.PATHS
    | browse.STREAMS
)


@asynccontextmanager
async def serve(config: NodeConfig) -> AsyncIterator[None]:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    reloader = CredentialReloader(config)
    git = Git(config.git)
    async with AsyncExitStack() as stack:
        data_dir = DataDir(config.data_dir, config.name)
        stack.callback(data_dir.close)
        listener = stack.enter_context(daemon.listen(config.listen))
        rpc = RpcClient(reloader.secret, reloader.calling)
        peers = Peers(data_dir.storage_id, reloader.secret, reloader.calling)
        stack.push_async_callback(rpc.close)
        space = Space(config.name, data_dir.root, config.min_free_space)
        file_fetcher = FileFetcher(rpc, data_dir.root / "downloads", space, config.replication_bandwidth)
        cache = PackCache(data_dir.scratch, space, config.pack_cache_size)
        stack.push_async_callback(cache.close)
        workers = WorkerPool(config.git, MEMORY)
        stack.push_async_callback(workers.close)
        context = NodeContext(
            config=config,
            data_dir=data_dir,
            git=git,
            secret=reloader.secret,
            peers=peers,
            space=space,
            file_fetcher=file_fetcher,
            pack_cache=cache,
            router_copies=RouterCopies(cache, config.idle_timeout),
            admissions=Admissions.of(config),
            housekeeping_slots=asyncio.Semaphore(config.housekeeping_concurrency),
            adopter=Adopter(),
        )
        sets = LocalSets(context, rpc)
        scrubber = Scrubber(config, sets.all)
        eraser = Eraser(context, sets.all)
        background = daemon.Background()
        space.evictor = TrashEvictor(space, sets.all, background)

        inflight = InflightRequests()
        app = web.Application(middlewares=[_counting(inflight)], client_max_size=16 * 1024 * 1024)
        app.router.add_get(Peers.PATH, peers.accept)
        app.router.add_get("/healthz", _alive)
        server = RpcServer(app, reloader.secret, data_dir.storage_id)
        server.accept_channels(partial(_counted, inflight, config.name))
        add_endpoints(server, sets, scrubber, config.idle_timeout)
        add_copy_endpoints(server, context.router_copies, config.idle_timeout)
        add_edit_endpoints(server, sets, config)
        add_lfs_endpoints(server, sets, config.idle_timeout)
        add_purge_endpoints(server, sets, eraser)
        add_browse_endpoints(server, sets, workers, cache, config)
        runner = web.AppRunner(
            app, access_log=None, handler_cancellation=True, shutdown_timeout=0.5, read_bufsize=READ_BUFFER
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        stack.push_async_callback(peers.close)
        stack.push_async_callback(sets.stop)
        await sets.start()
        tls = reloader.serving_daemons if config.serves_tls else None
        await web.SockSite(runner, listener, ssl_context=tls, backlog=1024).start()

        stack.push_async_callback(background.close)
        background.spawn(check_for_rollback(rpc, config.routers, sets))
        background.spawn(announce_forever(rpc, config.routers, sets.me, sets.routers))
        for loop in (
            scrubber.inspect_forever,
            scrubber.read_forever,
            scrubber.watch_suspects,
            eraser.follow_purges,
            file_fetcher.expire_forever,
            sets.restart_stalled_forever,
            workers.retire_forever,
            reloader.follow_files,
        ):
            background.spawn(loop())
        yield
        await sets.resign()
        await inflight.drain(_DRAIN_TIME)
        # For an election that was already under way, or a transferee that was not ready.
        await sets.resign()


def _counted(inflight: InflightRequests, name: str, path: str) -> AbstractContextManager[object]:
    if path not in _WORTH_FINISHING:
        return nullcontext()
    if inflight.draining:
        raise Unavailable(f"{name} is stopping")
    return inflight.counted()


def _counting(inflight: InflightRequests) -> Middleware:
    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _WORTH_FINISHING:
            return await handler(request)
        if inflight.draining:
            # The other members take it.
            raise web.HTTPServiceUnavailable
        with inflight.counted():
            return await handler(request)

    return count


async def _alive(_: web.Request) -> web.Response:
    return web.json_response({"status": "ok"})
