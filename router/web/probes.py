"""What a supervisor or a load balancer asks. Neither route needs a token."""

from aiohttp import web

from millpond.cluster.errors import Unavailable
from millpond.cluster.traffic import Traffic
from millpond.router.catalog.database import Database
from millpond.router.fleet.placer import Placer

DATABASE_TIMEOUT = 2.0


class Probes:
    def __init__(self, database: Database, placer: Placer, traffic: Traffic) -> None:
        self._database, self._placer, self._traffic = database, placer, traffic

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._alive, name="healthz"),
            web.get("/readyz", self._ready, name="readyz"),
        ]

    async def _alive(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _ready(self, _: web.Request) -> web.Response:
        if self._traffic.draining:
            raise Unavailable("this router is stopping")
        async with self._database.connection(DATABASE_TIMEOUT) as connection:
            await connection.execute("SELECT")
        self._placer.check()
        return web.json_response({"status": "ready"})
