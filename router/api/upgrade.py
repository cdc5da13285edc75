"""The endpoints that show an upgrade, and end it."""

from dataclasses import dataclass

from millpond.cluster.api import models
from millpond.cluster.errors import UpgradePending
from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class UpgradeApi:
    """Finishing cannot be undone, so it is refused while any daemon is of an older release."""

    fleet: Fleet
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/upgrade",
                name="get_upgrade",
                summary="Show the routers' versions, and what an upgrade waits for",
                handler=self._show,
                needs="cluster",
                response=models.Upgrade,
            ),
            Endpoint(
                "POST",
                "/upgrade/finish",
                name="finish_upgrade",
                summary="Raise every storage set's format level, and keep older routers from starting",
                handler=self._finish,
                needs="cluster",
                response=models.Upgrade,
            ),
        ]

    async def _show(self, _: ApiCall[None]) -> models.Upgrade:
        waits_for = [*self.upgrade.set_obstacles(), *await self.upgrade.older_routers()]
        routers = [
            models.Router(each.name, each.version, each.format_level) for each in self.upgrade.routers()
        ]
        return models.Upgrade(FORMAT_LEVEL, routers, waits_for, await self.upgrade.older_routers_can_start())

    async def _finish(self, call: ApiCall[None]) -> models.Upgrade:
        await self.fleet.poll_all()
        if obstacles := [*await self.upgrade.raise_levels(), *await self.upgrade.older_routers()]:
            raise UpgradePending(f"the upgrade cannot be finished yet: {'; '.join(obstacles)}")
        await self.upgrade.exclude_older_routers()
        return await self._show(call)
