"""How many parallel sets the same storages may have."""

from dataclasses import dataclass

from millpond.cluster.errors import UpgradePending
from millpond.router.catalog.database import Database
from millpond.router.fleet.upgrade import Upgrade
from millpond.schema import runner


@dataclass(frozen=True)
class ParallelSetLimit:
    """It is one for as long as a router of the first release can start.

    Such a router finds a set by its members, so its join to a network in any but the newest of them never
    ends. A cluster that began on a later release has no such router to go back to, and shuts them out itself.
    """

    database: Database
    upgrade: Upgrade
    configured: int
    """The setting `max_parallel_sets`."""

    async def current(self) -> int:
        """What `claim` would give. This changes nothing."""
        if self.configured == 1:
            return 1
        async with self.database.connection() as connection:
            if not await runner.admits_first_release(connection):
                return self.configured
            was_upgraded = await runner.began_on_first_release(connection)
        return 1 if was_upgraded or await self.upgrade.older_routers() else self.configured

    async def claim(self) -> int:
        """Call it before adding a parallel set."""
        if (limit := await self.current()) == 1:
            return 1
        async with self.database.connection() as connection:
            is_needed = await runner.admits_first_release(connection)
        try:
            if is_needed:
                await self.upgrade.exclude_older_routers()
        except UpgradePending:
            return 1
        return limit
