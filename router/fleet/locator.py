"""Asks a repository's storage set something, and follows the repository if it moves meanwhile."""

from collections.abc import Callable

from millpond.cluster.errors import NotFound, StaleRoute
from millpond.cluster.rpc.messages import Storage
from millpond.cluster.rpc.routes import A, Call, Q
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import Listing
from millpond.router.fleet.failover import Errand, Failover
from millpond.router.fleet.fleet import Fleet


class Locator:
    def __init__(self, database: Database, fleet: Fleet) -> None:
        self._database, self._fleet = database, fleet

    async def listing(self, repository_id: int) -> Listing:
        async with self._database.connection() as connection:
            if listing := await repositories.by_id(connection, repository_id):
                return listing
        raise repositories.missing(repository_id)

    async def ask(
        self, listing: Listing, errand: Errand, route: Call[Q, A], question: Callable[[int], Q]
    ) -> tuple[Listing, A]:
        """`question` takes the id of the set. The listing that comes back says where the answer came from."""

        async def attempt(storage: Storage) -> A:
            try:
                return await self._fleet.rpc.call(storage.url, storage.id, route, question(listing.set_id))
            except NotFound:
                if (await self.listing(listing.id)).epoch != listing.epoch:
                    raise StaleRoute(f"{listing.path} has moved") from None
                raise

        async def reroute() -> int:
            nonlocal listing
            listing = await self.listing(listing.id)
            return listing.set_id

        answer = await Failover(self._fleet, errand, listing.path).run(listing.set_id, attempt, reroute)
        return listing, answer
