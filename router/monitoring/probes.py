"""The health checks for a process supervisor or a load balancer. None of them needs a token."""

from aiohttp import web

from millpond.cluster.errors import Unavailable
from millpond.cluster.runtime.inflight import InflightRequests
from millpond.router.catalog.database import Database, require_schema
from millpond.router.placement.allocator import Allocator
from millpond.router.recovery.monitor import CatalogMonitor

DATABASE_TIMEOUT = 2.0
_HEARTBEAT_ALLOWANCE = 2.0
"""A healthy database is also silent between two queries, and the grace may be zero."""


class Probes:
    """Three checks: the process runs, it can serve Git, and it is ready to create repositories too."""

    def __init__(
        self,
        database: Database,
        allocator: Allocator,
        monitor: CatalogMonitor,
        inflight: InflightRequests,
        outage_grace: float,
    ) -> None:
        self._monitor, self._outage_grace = monitor, outage_grace
        self._database = database
        self._allocator = allocator
        self._inflight = inflight

    def http_handlers(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._alive, name="healthz"),
            web.get("/readyz", self._ready, name="readyz"),
            web.get("/healthz/serving", self._serving, name="serving"),
        ]

    async def _alive(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _serving(self, _: web.Request) -> web.Response:
        """It asks neither the database nor the nodes, whose failure would take every router out at once."""
        self._require_not_stopping()
        if (silence := self._database.silent_for) > self._outage_grace + _HEARTBEAT_ALLOWANCE:
            raise Unavailable(
                f"the database has not answered for {silence:.0f} s, which is past database_outage_grace"
            )
        return web.json_response({"status": "serving"})

    def _require_not_stopping(self) -> None:
        if self._inflight.draining:
            raise Unavailable("this router is stopping")

    async def _ready(self, _: web.Request) -> web.Response:
        self._require_not_stopping()
        async with self._database.connection(DATABASE_TIMEOUT) as connection:
            await require_schema(connection)
        self._monitor.require_ready()
        self._allocator.check()
        return web.json_response({"status": "ready"})
