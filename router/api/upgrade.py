"""The routes that show an upgrade, and end it."""

from dataclasses import dataclass

from millpond.cluster.api import models
from millpond.cluster.errors import UpgradePending
from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.rest.endpoint import Call, Endpoint


@dataclass(frozen=True)
class UpgradeApi:
    fleet: Fleet
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/upgrade",
                "get_upgrade",
                "Show the routers' versions, and what an upgrade waits for",
                self._show,
                "cluster",
                models.Upgrade,
            ),
            Endpoint(
                "POST",
                "/upgrade/finish",
                "finish_upgrade",
                "Raise every storage set's format level, and keep older routers from starting",
                self._finish,
                "cluster",
                models.Upgrade,
            ),
        ]

    async def _show(self, _: Call[None]) -> models.Upgrade:
        waits_for = [*self.upgrade.set_obstacles(), *await self.upgrade.older_routers()]
        routers = [
            models.Router(each.name, each.version, each.format_level) for each in self.upgrade.routers()
        ]
        return models.Upgrade(FORMAT_LEVEL, routers, waits_for, await self.upgrade.older_routers_can_start())

    async def _finish(self, call: Call[None]) -> models.Upgrade:
        await self.fleet.poll_all()
        if obstacles := [*await self.upgrade.raise_levels(), *await self.upgrade.older_routers()]:
            raise UpgradePending(f"the upgrade cannot be finished yet: {'; '.join(obstacles)}")
        await self.upgrade.exclude_older_routers()
        return await self._show(call)
