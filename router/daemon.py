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

from millpond.cluster.daemon import Background, listen
from millpond.cluster.errors import StartupError
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, RouterInfo
from millpond.cluster.rpc.ping import PING, pong
from millpond.cluster.rpc.recovery import ROUTER_POSITIONS
from millpond.cluster.rpc.routes import ANNOUNCE
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.traffic import Traffic
from millpond.cluster.trust import Trust
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.router.access.audit import Audit
from millpond.router.access.credentials import AdminToken
from millpond.router.access.keyring import Keyring
from millpond.router.api.access import AccessApi
from millpond.router.api.guard import Guard
from millpond.router.api.inspector import Inspector
from millpond.router.api.jobs import JobApi
from millpond.router.api.networks import NetworkApi
from millpond.router.api.openapi import OpenApi
from millpond.router.api.operations import OperationsApi
from millpond.router.api.passage import Passages
from millpond.router.api.repositories import RepositoryApi
from millpond.router.api.slashes import Slashes
from millpond.router.api.status import StatusApi
from millpond.router.api.upgrade import UpgradeApi
from millpond.router.backup.api import BackupApi
from millpond.router.backup.holds import Holds
from millpond.router.backup.intakes import Intakes
from millpond.router.browse.api import BrowseApi
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.presence import Presence
from millpond.router.catalog.routes import Routes
from millpond.router.config import RouterConfig
from millpond.router.dashboard import page
from millpond.router.edits.api import EditApi
from millpond.router.events.api import EventApi
from millpond.router.events.courier import Courier
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.placer import Placer
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.git.relay import Relay
from millpond.router.git.smart_http import SmartHttp
from millpond.router.imports.api import ImportApi
from millpond.router.imports.importer import Importer
from millpond.router.jobs.runner import Runner
from millpond.router.jobs.work import Work
from millpond.router.lifecycle.changes import Changes
from millpond.router.lifecycle.executor import Executor
from millpond.router.lifecycle.reconciler import Reconciler
from millpond.router.moves.campaigns import Campaigns
from millpond.router.moves.disaster import Disasters
from millpond.router.moves.mover import Mover
from millpond.router.moves.retirement import Retirement
from millpond.router.moves.supervisor import Supervisor
from millpond.router.moves.survey import Survey
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.web.body import CHUNK, IDLE_TIMEOUT
from millpond.router.web.entrance import Entrance
from millpond.router.web.errors import json_errors
from millpond.router.web.metrics import Metrics
from millpond.router.web.observer import Observer
from millpond.router.web.probes import Probes

WATERMARK_TIMEOUT = 2.0

FIRST_LOOK = 1.0
"""How long the start waits to hear from each node, so that the first answers do not call them all down."""


@asynccontextmanager
async def serve(config: RouterConfig) -> AsyncIterator[None]:
    trust = Trust(config, config.client_tls)
    token = AdminToken.load(config.admin_token_file)
    _check_spool(config.spool_dir)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(config.listen))
        _drop_clients_that_stop_reading(listener, config.idle_timeout)
        for_nodes = stack.enter_context(listen(config.cluster_listen)) if config.cluster_listen else None
        database = await stack.enter_async_context(Database.open(config.database_url))
        rpc, background = RpcClient(trust.secret, trust.calling), Background()
        stack.push_async_callback(rpc.close)
        stack.push_async_callback(background.close)
        background.spawn(trust.follow_files())

        presence = Presence(database)
        name = f"{socket.gethostname()}:{listener.getsockname()[1]}"
        fleet = Fleet(database, rpc, background, RouterInfo(name, build_version(), FORMAT_LEVEL))
        rpc.observers.append(fleet.positions.note_answer)
        monitor = CatalogMonitor(database, fleet)
        routes = Routes(database, presence, config.database_outage_grace, monitor.require_nothing_unlisted)
        placer = Placer(database, fleet, config.replication_factor)
        executor = Executor(database, fleet, presence.key)
        locator = Locator(database, fleet)
        inspector, survey = Inspector(database, fleet, locator), Survey(fleet, config.repair_after)
        changes = Changes(database, placer, executor, routes, locator, inspector, background)

        mover, retirement = Mover(database, fleet, config.move_concurrency), Retirement(database, fleet)
        campaigns, disasters = Campaigns(fleet, survey, mover, retirement), Disasters(database, fleet, survey)
        holds = Holds(fleet, config.idle_timeout)
        intakes = Intakes(database, fleet, placer, inspector, changes, holds, config.max_path_length)
        importer = Importer(fleet, locator, inspector, holds, intakes, config.git_limits)
        work = Work(fleet, locator, inspector, changes, mover, campaigns, disasters, importer)
        runner = Runner(database, presence.key, config.job_concurrency, work.perform, background, monitor)
        upgrade = Upgrade(database, fleet, survey.lost)

        background.spawn(presence.run())
        await _look_around(fleet, presence)
        background.spawn(fleet.follow(presence.topology_changed))
        background.spawn(fleet.positions.save_forever())
        background.spawn(monitor.run())
        stack.push_async_callback(_leave_watermarks, fleet, monitor)
        background.spawn(Reconciler(database, executor, background, monitor).run())
        background.spawn(runner.run())
        background.spawn(
            Supervisor(database, fleet, survey, mover, retirement, runner, background, monitor, upgrade).run()
        )

        keyring, audit = (
            Keyring(token, database, config.database_outage_grace, monitor.require_own_database),
            Audit(database, config.audit_retention),
        )
        background.spawn(keyring.watch())
        background.spawn(audit.purge_forever())
        guard, registry = Guard(keyring, database, audit, config.max_json_size, monitor), CollectorRegistry()

        status, imports = StatusApi(database, fleet, placer), ImportApi(trust.secret, importer, runner)
        passages = Passages(database, fleet, config.git_limits)
        courier = Courier(presence.key, trust.secret, passages, locator)
        background.spawn(courier.run())
        apis = (
            RepositoryApi(database, changes, inspector, imports, config.max_path_length),
            NetworkApi(database, locator, inspector, changes, runner),
            OperationsApi(
                database, fleet, inspector, status, runner, campaigns, retirement, disasters, monitor
            ),
            UpgradeApi(fleet, upgrade),
            JobApi(database),
            EventApi(passages, courier),
            BackupApi(database, locator, holds, intakes, runner),
            imports,
            BrowseApi(passages),
            EditApi(passages),
            AccessApi(database, keyring, audit, monitor),
            status,
        )
        traffic = Traffic()
        app = web.Application(middlewares=[_counting(traffic), json_errors])
        app[IDLE_TIMEOUT] = config.idle_timeout
        Observer(registry).attach(app)
        inner = web.Application(middlewares=[json_errors]) if for_nodes else app
        calls = RpcServer(inner, trust.secret, ROUTER)
        calls.on_call(ANNOUNCE, fleet.on_announce)
        calls.on_call(PING, pong)
        calls.on_call(ROUTER_POSITIONS, fleet.positions.on_question)
        app.add_routes(Probes(database, placer, monitor, traffic, config.database_outage_grace).routes())
        app.add_routes(Metrics(registry, database, fleet, None if config.public_metrics else guard).routes())
        app.add_routes(page.routes(config.public.prefix if config.public else ""))
        endpoints = OpenApi([each for api in apis for each in api.endpoints()], config.public).endpoints
        app.add_routes(guard.routes(endpoints))
        entrance = Entrance(config, Slashes(endpoints, guard, database).restore)
        entrance.attach(app)
        app.add_routes(SmartHttp(config, keyring, routes, Relay(fleet)).routes())
        if for_nodes:
            await stack.enter_async_context(_serving(inner, for_nodes, trust.serving_daemons, Traffic(), 0))
        async with _serving(app, listener, trust.serving_clients, traffic, config.shutdown_grace, entrance):
            yield
            # Load balancers go on sending requests until they have seen the probe fail.
            traffic.draining = True
            await asyncio.sleep(config.stop_delay)


def _counting(traffic: Traffic) -> Middleware:
    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        with traffic.counted():
            response = await handler(request)
        if traffic.draining:
            response.force_close()
        return response

    return count


def _drop_clients_that_stop_reading(listener: socket.socket, patience: float) -> None:
    """Only the kernel can tell such a client from a slow one. Connections inherit the option."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(patience * 1000))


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


async def _look_around(fleet: Fleet, presence: Presence) -> None:
    try:
        await fleet.positions.load()
        await fleet.refresh()
    except CatalogUnavailable as error:
        raise StartupError(str(error)) from None
    with suppress(TimeoutError):
        async with asyncio.timeout(FIRST_LOOK):
            await presence.established.wait()
            for node in list(fleet.nodes.values()):
                await node.polled.wait()


@asynccontextmanager
async def _serving(
    app: web.Application,
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    traffic: Traffic,
    grace: float,
    entrance: Entrance | None = None,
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
    if entrance and runner.server:
        entrance.wrap(runner.server)
    try:
        site = web.SockSite(runner, listener, ssl_context=tls, backlog=1024)
        await site.start()
        yield
        await site.stop()
        await traffic.drain(grace)
    finally:
        await runner.cleanup()
