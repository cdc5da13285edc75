"""Puts a router together, and takes it apart in the reverse order."""

import asyncio
import socket
import ssl
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry

from millpond.cluster.errors import StartupError
from millpond.cluster.rpc.calls import ANNOUNCE
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, RouterInfo
from millpond.cluster.rpc.ping import PING, pong
from millpond.cluster.rpc.recovery import ROUTER_POSITIONS
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.runtime.daemon import Background, listen
from millpond.cluster.runtime.inflight import InflightRequests
from millpond.cluster.security.reloader import CredentialReloader
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.router.access.audit import Audit
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credentials import AdminToken
from millpond.router.api.access import AccessApi
from millpond.router.api.backup import BackupApi
from millpond.router.api.browse import BrowseApi
from millpond.router.api.edits import EditApi
from millpond.router.api.events import EventApi
from millpond.router.api.imports import ImportApi
from millpond.router.api.jobs import JobApi
from millpond.router.api.networks import NetworkApi
from millpond.router.api.placement import PlacementApi
from millpond.router.api.repositories import RepositoryApi
from millpond.router.api.status import StatusApi
from millpond.router.api.upgrade import UpgradeApi
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.catalog.session import CatalogSession
from millpond.router.config import RouterConfig
from millpond.router.dashboard import page
from millpond.router.events.dispatcher import WebhookDispatcher
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.git.service import GitService
from millpond.router.git_http.smart_http import SmartHttp
from millpond.router.imports.importer import Importer
from millpond.router.imports.intakes import Intakes
from millpond.router.imports.leases import LeaseLocator
from millpond.router.job_handlers import JobHandlers
from millpond.router.jobs.runner import Runner
from millpond.router.lifecycle.executor import Executor
from millpond.router.lifecycle.reconciler import Reconciler
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.monitoring.assessment import Assessor
from millpond.router.monitoring.describe import Describer
from millpond.router.monitoring.health_call import HEALTH
from millpond.router.monitoring.metrics import Metrics
from millpond.router.monitoring.probes import Probes
from millpond.router.moves.bulk import BulkMoves
from millpond.router.moves.inventory import InventoryReader
from millpond.router.moves.mover import Mover
from millpond.router.moves.quorum_loss import QuorumLoss
from millpond.router.moves.retirement import Retirement
from millpond.router.moves.supervisor import Supervisor
from millpond.router.placement.allocator import Allocator
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest.authorize import Authorizer
from millpond.router.rest.openapi import OpenApi
from millpond.router.rest.slashes import Slashes
from millpond.router.web.access_log import AccessLog
from millpond.router.web.body import CHUNK, IDLE_TIMEOUT
from millpond.router.web.errors import json_errors
from millpond.router.web.proxy_headers import ProxyHeaders

WATERMARK_TIMEOUT = 2.0

FIRST_LOOK = 1.0
"""How long the start waits to hear from each node, so that the first answers do not call them all down."""


@asynccontextmanager
async def serve(config: RouterConfig) -> AsyncIterator[None]:
    reloader = CredentialReloader(config, config.client_tls)
    token = AdminToken.load(config.admin_token_file)
    _check_spool(config.spool_dir)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(config.listen))
        _drop_clients_that_stop_reading(listener, config.idle_timeout)
        for_nodes = stack.enter_context(listen(config.cluster_listen)) if config.cluster_listen else None
        database = await stack.enter_async_context(Database.open(config.database_url))
        rpc, background = RpcClient(reloader.secret, reloader.calling), Background()
        stack.push_async_callback(rpc.close)
        stack.push_async_callback(background.close)
        background.spawn(reloader.follow_files())

        catalog_session = CatalogSession(database)
        name = f"{socket.gethostname()}:{listener.getsockname()[1]}"
        fleet = Fleet(database, rpc, background, RouterInfo(name, build_version(), FORMAT_LEVEL))
        rpc.observers.append(fleet.positions.note_answer)
        monitor = CatalogMonitor(database, fleet)
        routes = RouteCache(
            database, catalog_session, config.database_outage_grace, monitor.require_nothing_unlisted
        )
        allocator = Allocator(database, fleet, config.replication_factor)
        executor = Executor(database, fleet, catalog_session.key)
        locator = Locator(database, fleet)
        describer, inventory_reader = (
            Describer(database, fleet, locator),
            InventoryReader(fleet, config.repair_after),
        )
        changes = RepositoryService(database, allocator, executor, routes, locator, describer, background)

        mover, retirement = Mover(database, fleet, config.move_concurrency), Retirement(database, fleet)
        bulk_moves, quorum_loss = (
            BulkMoves(fleet, inventory_reader, mover, retirement),
            QuorumLoss(database, fleet, inventory_reader),
        )
        leases = LeaseLocator(fleet, config.idle_timeout)
        intakes = Intakes(database, fleet, allocator, describer, changes, leases, config.max_path_length)
        importer = Importer(fleet, locator, describer, leases, intakes, config.git_limits)
        work = JobHandlers(fleet, locator, describer, changes, mover, bulk_moves, quorum_loss, importer)
        runner = Runner(
            database, catalog_session.key, config.job_concurrency, work.perform, background, monitor
        )
        upgrade = Upgrade(database, fleet, inventory_reader.lost)

        background.spawn(catalog_session.run())
        await _look_around(fleet, catalog_session)
        background.spawn(fleet.follow(catalog_session.topology_changed))
        background.spawn(fleet.positions.save_forever())
        background.spawn(monitor.run())
        stack.push_async_callback(_leave_watermarks, fleet, monitor)
        background.spawn(Reconciler(database, executor, background, monitor).run())
        background.spawn(runner.run())
        background.spawn(
            Supervisor(
                database, fleet, inventory_reader, mover, retirement, runner, background, monitor, upgrade
            ).run()
        )

        authenticator, audit = (
            Authenticator(token, database, config.database_outage_grace, monitor.require_own_database),
            Audit(database, config.audit_retention),
        )
        background.spawn(authenticator.watch())
        background.spawn(audit.purge_forever())
        authorizer, registry = (
            Authorizer(authenticator, database, audit, config.max_json_size, monitor),
            CollectorRegistry(),
        )

        assessor = Assessor(database, fleet, allocator, monitor.problems, config.database_outage_grace)
        status, imports = (
            StatusApi(database, fleet, allocator, assessor),
            ImportApi(reloader.secret, importer, runner),
        )
        repository_calls = RepositoryCalls(database, fleet, config.git_limits)
        dispatcher = WebhookDispatcher(catalog_session.key, reloader.secret, repository_calls, locator)
        background.spawn(dispatcher.run())
        apis = (
            RepositoryApi(database, changes, describer, imports, config.max_path_length),
            NetworkApi(database, locator, describer, changes, runner),
            PlacementApi(
                database, fleet, describer, status, runner, bulk_moves, retirement, quorum_loss, monitor
            ),
            UpgradeApi(fleet, upgrade),
            JobApi(database),
            EventApi(repository_calls, dispatcher),
            BackupApi(database, locator, leases, intakes, runner),
            imports,
            BrowseApi(repository_calls),
            EditApi(repository_calls),
            AccessApi(database, authenticator, audit, monitor),
            status,
        )
        metrics = Metrics(registry, database, fleet, None if config.public_metrics else authorizer, assessor)
        inflight = InflightRequests()
        app = web.Application(middlewares=[_counting(inflight), json_errors])
        app[IDLE_TIMEOUT] = config.idle_timeout
        AccessLog(registry).attach(app)
        inner = web.Application(middlewares=[json_errors]) if for_nodes else app
        calls = RpcServer(inner, reloader.secret, ROUTER)
        calls.on_call(ANNOUNCE, fleet.on_announce)
        calls.on_call(HEALTH, status.on_health)
        calls.on_call(PING, pong)
        calls.on_call(ROUTER_POSITIONS, fleet.positions.on_question)
        app.add_routes(Probes(database, allocator, monitor, inflight, config.database_outage_grace).routes())
        app.add_routes(metrics.routes())
        app.add_routes(page.routes(config.public.prefix if config.public else ""))
        endpoints = OpenApi([each for api in apis for each in api.endpoints()], config.public).endpoints
        app.add_routes(authorizer.routes(endpoints))
        proxy_headers = ProxyHeaders(config, Slashes(endpoints, authorizer, database).restore)
        proxy_headers.attach(app)
        app.add_routes(SmartHttp(config, authenticator, GitService(config, routes, fleet)).routes())
        if for_nodes:
            await stack.enter_async_context(
                _serving(inner, for_nodes, reloader.serving_daemons, InflightRequests(), 0)
            )
        async with _serving(
            app, listener, reloader.serving_clients, inflight, config.shutdown_grace, proxy_headers
        ):
            yield
            # Load balancers go on sending requests until they have seen the probe fail.
            inflight.draining = True
            await asyncio.sleep(config.stop_delay)


def _counting(inflight: InflightRequests) -> Middleware:
    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        with inflight.counted():
            response = await handler(request)
        if inflight.draining:
            response.force_close()
        return response

    return count


def _drop_clients_that_stop_reading(listener: socket.socket, timeout: float) -> None:
    """Only the kernel can tell such a client from a slow one. Connections inherit the option."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(timeout * 1000))


def _check_spool(folder: Path | None) -> None:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StartupError(f"cannot spool pushes in {folder or 'TMPDIR'}: {error.strerror}") from None


async def _leave_watermarks(fleet: Fleet, monitor: CatalogMonitor) -> None:
    """The nodes learn how far the database came, and the database how far they did."""
    with suppress(TimeoutError):
        async with asyncio.timeout(WATERMARK_TIMEOUT):
            await asyncio.gather(fleet.positions.save(), monitor.publish())


async def _look_around(fleet: Fleet, catalog_session: CatalogSession) -> None:
    try:
        await fleet.positions.load()
        await fleet.refresh()
    except CatalogUnavailable as error:
        raise StartupError(str(error)) from None
    with suppress(TimeoutError):
        async with asyncio.timeout(FIRST_LOOK):
            await catalog_session.established.wait()
            for node in list(fleet.nodes.values()):
                await node.polled.wait()


@asynccontextmanager
async def _serving(
    app: web.Application,
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    inflight: InflightRequests,
    grace: float,
    proxy_headers: ProxyHeaders | None = None,
) -> AsyncIterator[None]:
    runner = web.AppRunner(
        app,
        access_log=None,
        auto_decompress=False,
        # A client that hangs up must end the call to the node at once.
        handler_cancellation=True,
        read_bufsize=CHUNK,
        shutdown_timeout=0.5,
    )
    await runner.setup()
    if proxy_headers and runner.server:
        proxy_headers.wrap(runner.server)
    try:
        site = web.SockSite(runner, listener, ssl_context=tls, backlog=1024)
        await site.start()
        yield
        await site.stop()
        await inflight.drain(grace)
    finally:
        await runner.cleanup()
