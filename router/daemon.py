"""Builds a router from its components, starts it, and stops it in the reverse order."""

import asyncio
import socket
import ssl
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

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
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.router.access.audit import Audit
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credential_cache import CredentialCache
from millpond.router.access.credentials import AdminToken
from millpond.router.api.access import AccessApi
from millpond.router.api.access_exports import AccessExportApi
from millpond.router.api.backup import BackupApi
from millpond.router.api.browse import BrowseApi
from millpond.router.api.browse_objects import ObjectsApi
from millpond.router.api.browse_search import SearchApi
from millpond.router.api.edits import EditApi
from millpond.router.api.events import EventApi
from millpond.router.api.imports import ImportApi
from millpond.router.api.issuers import IssuerApi
from millpond.router.api.jobs import JobApi
from millpond.router.api.merges import MergeApi
from millpond.router.api.networks import NetworkApi
from millpond.router.api.placement import PlacementApi
from millpond.router.api.pre_receive import PreReceiveApi
from millpond.router.api.purges import PurgeApi
from millpond.router.api.repositories import RepositoryApi
from millpond.router.api.rewind import RewindApi
from millpond.router.api.ssh import SshApi
from millpond.router.api.status import StatusApi
from millpond.router.api.trash import TrashApi
from millpond.router.api.upgrade import UpgradeApi
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.catalog.session import CatalogSession
from millpond.router.config import RouterConfig
from millpond.router.dashboard import page
from millpond.router.events.dispatcher import WebhookDispatcher
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.set_limit import ParallelSetLimit
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.git.pack_cache import PackCache
from millpond.router.git.service import GitService
from millpond.router.git_http.smart_http import SmartHttp
from millpond.router.imports.importer import Importer
from millpond.router.imports.intakes import Intakes
from millpond.router.imports.leases import LeaseLocator
from millpond.router.imports.mirrors import MirrorSyncer
from millpond.router.job_handlers import JobHandlers
from millpond.router.jobs.runner import JobRunner
from millpond.router.lfs.http import LfsHttp
from millpond.router.lfs.service import LfsService
from millpond.router.lifecycle.executor import Executor
from millpond.router.lifecycle.reconciler import Reconciler
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.lifecycle.trash import Trash
from millpond.router.monitoring.assessment import Assessor
from millpond.router.monitoring.describe import Describer
from millpond.router.monitoring.health_call import HEALTH
from millpond.router.monitoring.metrics import Metrics
from millpond.router.monitoring.probes import Probes
from millpond.router.moves.bulk import BulkMoves
from millpond.router.moves.inventory import InventoryReader
from millpond.router.moves.leader_balancer import LeaderBalancer
from millpond.router.moves.mover import Mover
from millpond.router.moves.quorum_loss import QuorumLoss
from millpond.router.moves.retirement import Retirement
from millpond.router.moves.single import SingleMoves
from millpond.router.moves.supervisor import Supervisor
from millpond.router.placement.allocator import Allocator
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.purges.purger import Purger
from millpond.router.purges.survey import Surveyor
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest.authorize import Authorizer
from millpond.router.rest.endpoint import Endpoint
from millpond.router.rest.openapi import OpenApi
from millpond.router.rest.path_boundary import PathBoundary
from millpond.router.ssh.host_keys import HostKeys
from millpond.router.web.access_log import AccessLog
from millpond.router.web.body import CHUNK, IDLE_TIMEOUT
from millpond.router.web.errors import json_errors
from millpond.router.web.proxy_headers import ProxyHeaders

if TYPE_CHECKING:
    from millpond.router.ssh.server import SshServer

WATERMARK_TIMEOUT = 2.0

FIRST_POLL_TIMEOUT = 1.0
"""How long startup waits to hear from the nodes, so that the first responses do not report them down."""


@asynccontextmanager
async def serve(config: RouterConfig) -> AsyncIterator[None]:
    reloader = CredentialReloader(config, config.client_tls)
    admin_token = AdminToken.load(config.admin_token_file)
    _check_spool(config.spool_dir)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listen(config.listen))
        _drop_clients_that_stop_reading(listener, config.idle_timeout)
        node_listener = stack.enter_context(listen(config.cluster_listen)) if config.cluster_listen else None
        ssh_listener = stack.enter_context(listen(config.ssh_listen)) if config.ssh_listen else None
        database = await stack.enter_async_context(Database.open(config.database_url))
        rpc = RpcClient(reloader.secret, reloader.calling, opens_channels=True)
        stack.push_async_callback(rpc.close)
        background = Background()
        stack.push_async_callback(background.close)
        background.spawn(reloader.follow_files())

        router = _Router(
            config,
            name=f"{socket.gethostname()}:{listener.getsockname()[1]}",
            secret=reloader.secret,
            admin_token=admin_token,
            database=database,
            rpc=rpc,
            background=background,
        )
        await router.start()
        stack.push_async_callback(router.save_positions)
        stack.push_async_callback(router.pack_cache.close)

        inflight = InflightRequests()
        app = web.Application(middlewares=[_counting(inflight), json_errors])
        rpc_app = web.Application(middlewares=[json_errors]) if node_listener else app
        router.add_rpc_calls(rpc_app)
        proxy_headers = router.add_endpoints(app, inflight)
        ssh = router.ssh_server(inflight) if ssh_listener else None
        if ssh and ssh_listener:
            stack.push_async_callback(ssh.close)
            ssh.start(ssh_listener)
        if node_listener:
            await stack.enter_async_context(
                _serving(rpc_app, node_listener, reloader.serving_daemons, InflightRequests(), grace=0)
            )
        async with _serving(
            app, listener, reloader.serving_clients, inflight, config.shutdown_grace, proxy_headers
        ):
            yield
            # Load balancers go on sending requests until they have seen the probe fail.
            inflight.draining = True
            await asyncio.sleep(config.stop_delay)
            if ssh:
                ssh.stop_accepting()


class _Router:
    """One of each component, built from the lowest layer up. Nothing runs until `start`."""

    def __init__(
        self,
        config: RouterConfig,
        *,
        name: str,
        secret: ClusterSecret,
        admin_token: AdminToken,
        database: Database,
        rpc: RpcClient,
        background: Background,
    ) -> None:
        self.config = config
        self.secret = secret
        self.database = database
        self.background = background
        outage_grace = config.database_outage_grace

        # The catalog and the nodes, and whether the two agree.
        self.session = CatalogSession(database)
        self.fleet = fleet = Fleet(database, rpc, background, RouterInfo(name, build_version(), FORMAT_LEVEL))
        rpc.observers.append(fleet.positions.note_response)
        self.locator = Locator(database, fleet)
        self.monitor = monitor = CatalogMonitor(database, fleet)
        self.route_cache = RouteCache(
            database, self.session, outage_grace, require_complete=monitor.require_nothing_unlisted
        )

        # Access.
        self.credentials = CredentialCache(database, outage_grace, monitor.require_own_database)
        self.authenticator = Authenticator(admin_token, secret, database, self.credentials)
        self.host_keys = HostKeys(
            database, secret, config.ssh_host_key_files, serves_ssh=bool(config.ssh_listen)
        )
        self.registry = CollectorRegistry()
        self.access_log = AccessLog(self.registry)
        self.audit = Audit(database, kept_for=config.audit_retention)

        # Placement and monitoring.
        inventory_reader = InventoryReader(fleet, config.repair_after)
        self.upgrade = Upgrade(database, fleet, lost_storages=inventory_reader.lost)
        set_limit = ParallelSetLimit(database, self.upgrade, config.max_parallel_sets)
        self.allocator = Allocator(database, fleet, config.replication_factor, set_limit)
        self.describer = Describer(database, fleet, self.locator)
        self.assessor = Assessor(
            database, fleet, self.allocator, catalog_problems=monitor.problems, outage_grace=outage_grace
        )

        # Creating, changing and deleting repositories.
        self.executor = Executor(database, fleet, owner=self.session.key)
        self.reconciler = Reconciler(database, self.executor, background, monitor)
        self.repository_service = RepositoryService(
            database=database,
            fleet=fleet,
            allocator=self.allocator,
            executor=self.executor,
            route_cache=self.route_cache,
            locator=self.locator,
            describer=self.describer,
            background=background,
            upgrade=self.upgrade,
        )
        self.trash = Trash(
            database, fleet, self.repository_service, self.upgrade, monitor, config.trash_retention
        )

        # Moves.
        mover = Mover(database, fleet, config.move_concurrency)
        self.retirement = Retirement(database, fleet, monitor)
        self.bulk_moves = BulkMoves(fleet, inventory_reader, mover, self.retirement, set_limit)
        self.quorum_loss = QuorumLoss(database, fleet, inventory_reader)
        self.leader_balancer = LeaderBalancer(database, fleet, monitor)

        # Imports.
        self.leases = LeaseLocator(fleet, config.idle_timeout)
        self.intakes = Intakes(
            database=database,
            fleet=fleet,
            allocator=self.allocator,
            describer=self.describer,
            repository_service=self.repository_service,
            leases=self.leases,
            max_path_length=config.max_path_length,
        )
        self.importer = Importer(
            database=database,
            fleet=fleet,
            locator=self.locator,
            describer=self.describer,
            leases=self.leases,
            intakes=self.intakes,
            limits=config.git_limits,
            max_push_size=int(config.max_push_size),
        )
        self.mirror_syncer = MirrorSyncer(
            database=database,
            importer=self.importer,
            owner=self.session.key,
            concurrency=config.mirror_concurrency,
            background=background,
        )

        # Purges.
        self.surveyor = Surveyor(database, fleet)
        purger = Purger(database, fleet, self.locator, self.repository_service, self.surveyor, self.trash)

        # The contents of repositories: Git, the API calls that read or write them, and webhooks.
        self.pack_cache = PackCache(fleet, config.spool_dir, config.pack_cache_size)
        self.git = GitService(config, self.route_cache, fleet, self.pack_cache)
        self.repository_calls = RepositoryCalls(database, fleet, config.git_limits)
        self.dispatcher = WebhookDispatcher(
            owner=self.session.key,
            secret=secret,
            repository_calls=self.repository_calls,
            locator=self.locator,
        )

        # Jobs, and the loop that starts some of them by itself.
        job_handlers = JobHandlers(
            fleet=fleet,
            locator=self.locator,
            describer=self.describer,
            repository_service=self.repository_service,
            mover=mover,
            single_moves=SingleMoves(fleet, inventory_reader, mover),
            bulk_moves=self.bulk_moves,
            quorum_loss=self.quorum_loss,
            importer=self.importer,
            mirror_syncer=self.mirror_syncer,
            purger=purger,
        )
        self.runner = JobRunner(
            database=database,
            owner=self.session.key,
            concurrency=config.job_concurrency,
            perform=job_handlers.perform,
            background=background,
            monitor=monitor,
        )
        self.supervisor = Supervisor(
            database=database,
            fleet=fleet,
            inventory_reader=inventory_reader,
            mover=mover,
            retirement=self.retirement,
            runner=self.runner,
            background=background,
            monitor=monitor,
            upgrade=self.upgrade,
        )

        self.status_api = StatusApi(database, fleet, self.allocator, self.assessor)

    async def start(self) -> None:
        spawn = self.background.spawn
        spawn(self.session.run())
        await self._wait_for_first_polls()
        await self.host_keys.load()
        spawn(self.host_keys.follow())
        spawn(self.fleet.follow(self.session.topology_changed))
        spawn(self.fleet.positions.save_forever())
        spawn(self.monitor.run())
        spawn(self.reconciler.run())
        spawn(self.trash.expire_forever())
        spawn(self.trash.evict_forever())
        spawn(self.runner.run())
        spawn(self.supervisor.run())
        spawn(self.leader_balancer.run())
        spawn(self.credentials.watch())
        spawn(self.audit.expire_forever())
        spawn(self.dispatcher.run())
        spawn(self.mirror_syncer.run())

    async def save_positions(self) -> None:
        """At shutdown: the nodes store the database's watermark, and the database their log positions."""
        with suppress(TimeoutError):
            async with asyncio.timeout(WATERMARK_TIMEOUT):
                await asyncio.gather(self.fleet.positions.save(), self.monitor.publish())

    def add_rpc_calls(self, app: web.Application) -> None:
        server = RpcServer(app, self.secret, ROUTER)
        server.on_call(ANNOUNCE, self.fleet.on_announce)
        server.on_call(HEALTH, self.status_api.on_health)
        server.on_call(PING, pong)
        server.on_call(ROUTER_POSITIONS, self.fleet.positions.on_request)

    def add_endpoints(self, app: web.Application, inflight: InflightRequests) -> ProxyHeaders:
        """Everything that clients reach. The result must wrap the server, since it acts before routing."""
        config, database = self.config, self.database
        authorizer = Authorizer(
            authenticator=self.authenticator,
            database=database,
            audit=self.audit,
            max_json_size=config.max_json_size,
            monitor=self.monitor,
            anonymous_browsing=config.anonymous_browsing,
        )
        probes = Probes(
            database=database,
            allocator=self.allocator,
            monitor=self.monitor,
            inflight=inflight,
            outage_grace=config.database_outage_grace,
        )
        metrics = Metrics(
            registry=self.registry,
            database=database,
            fleet=self.fleet,
            authorizer=None if config.public_metrics else authorizer,
            assessor=self.assessor,
            pack_cache=self.pack_cache,
        )
        endpoints = OpenApi(self._api_endpoints(), config.public, config.anonymous_browsing).endpoints
        proxy_headers = ProxyHeaders(config, PathBoundary(endpoints, authorizer, database).restore)

        app[IDLE_TIMEOUT] = config.idle_timeout
        self.access_log.attach(app)
        proxy_headers.attach(app)
        app.add_routes(probes.http_handlers())
        app.add_routes(metrics.http_handlers())
        app.add_routes(page.http_handlers(config.public.prefix if config.public else ""))
        app.add_routes(authorizer.http_handlers(endpoints))
        app.add_routes(SmartHttp(config, self.authenticator, self.git).http_handlers())
        app.add_routes(LfsHttp(config, self.authenticator, self.git, LfsService(self.fleet)).http_handlers())
        return proxy_headers

    def ssh_server(self, inflight: InflightRequests) -> "SshServer":
        # Loading asyncssh takes a quarter of a second, and memory that a router without SSH can spare.
        from millpond.router.ssh.server import SshServer
        from millpond.router.ssh.sessions import Sessions

        sessions = Sessions(self.config, self.authenticator, self.git, inflight, self.access_log)
        return SshServer(sessions, self.host_keys, self.registry)

    def _api_endpoints(self) -> list[Endpoint]:
        database = self.database
        import_api = ImportApi(database, self.secret, self.importer, self.runner, self.upgrade)
        apis = (
            RepositoryApi(
                database=database,
                repository_service=self.repository_service,
                trash=self.trash,
                describer=self.describer,
                imports=import_api,
                max_path_length=self.config.max_path_length,
            ),
            TrashApi(self.trash, self.describer, self.config.max_path_length),
            NetworkApi(
                database=database,
                fleet=self.fleet,
                locator=self.locator,
                describer=self.describer,
                repository_service=self.repository_service,
                runner=self.runner,
            ),
            PlacementApi(
                database=database,
                fleet=self.fleet,
                describer=self.describer,
                status=self.status_api,
                runner=self.runner,
                bulk_moves=self.bulk_moves,
                retirement=self.retirement,
                quorum_loss=self.quorum_loss,
                monitor=self.monitor,
            ),
            PurgeApi(database, self.fleet, self.surveyor, self.upgrade, self.runner),
            UpgradeApi(self.fleet, self.upgrade),
            JobApi(database),
            EventApi(self.repository_calls, self.dispatcher),
            BackupApi(
                database=database,
                locator=self.locator,
                leases=self.leases,
                intakes=self.intakes,
                runner=self.runner,
                upgrade=self.upgrade,
            ),
            import_api,
            BrowseApi(self.repository_calls),
            ObjectsApi(self.repository_calls),
            SearchApi(self.repository_calls),
            EditApi(self.repository_calls),
            MergeApi(self.repository_calls),
            RewindApi(self.repository_calls),
            AccessApi(database, self.authenticator, self.audit, self.monitor, self.upgrade),
            AccessExportApi(database, self.repository_calls, self.dispatcher, self.upgrade),
            IssuerApi(database, self.authenticator, self.monitor, self.upgrade),
            PreReceiveApi(self.secret, self.repository_service),
            SshApi(self.config, self.host_keys),
            self.status_api,
        )
        return [endpoint for api in apis for endpoint in api.endpoints()]

    async def _wait_for_first_polls(self) -> None:
        try:
            await self.fleet.positions.load()
            await self.fleet.refresh()
        except CatalogUnavailable as error:
            raise StartupError(str(error)) from None
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_POLL_TIMEOUT):
                await self.session.established.wait()
                for node in list(self.fleet.nodes.values()):
                    await node.polled.wait()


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
