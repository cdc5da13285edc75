"""Asks a repository's storage set something, and follows the repository if it moves meanwhile."""

from collections.abc import Callable

from millpond.cluster.errors import NotFound, StaleRoute
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
from millpond.cluster.rpc.messages import Storage
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import Failover, RequestKind
from millpond.router.fleet.fleet import Fleet


class Locator:
    """Finds repositories by id, always from the catalog and never from the route cache."""

    def __init__(self, database: Database, fleet: Fleet) -> None:
        self._database, self._fleet = database, fleet

    async def row(self, repository_id: int) -> CatalogRow:
        async with self._database.connection() as connection:
            if row := await repositories.by_id(connection, repository_id):
                return row
        raise repositories.missing(repository_id)

    async def ask(
        self,
        row: CatalogRow,
        request_kind: RequestKind,
        rpc_call: Call[RequestT, ResponseT],
        build_request: Callable[[int], RequestT],
    ) -> tuple[CatalogRow, ResponseT]:
        """`build_request` takes the set's id. The row that is returned names the set that responded."""

        async def attempt(storage: Storage) -> ResponseT:
            try:
                return await self._fleet.rpc.call(
                    storage.url, storage.id, rpc_call, build_request(row.set_id)
                )
            except NotFound:
                if (await self.row(row.id)).epoch != row.epoch:
                    raise StaleRoute(f"{row.path} has moved") from None
                raise

        async def reroute() -> int:
            nonlocal row
            row = await self.row(row.id)
            return row.set_id

        response = await Failover(self._fleet, request_kind, row.path).run(row.set_id, attempt, reroute)
        return row, response
