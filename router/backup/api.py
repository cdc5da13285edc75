"""The routes that `millpond backup` and `millpond restore` use."""

from dataclasses import dataclass

from millpond.router.api.endpoint import Endpoint
from millpond.router.api.inspector import Inspector
from millpond.router.catalog.database import Database
from millpond.router.config import RouterConfig
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.placer import Placer
from millpond.router.lifecycle.changes import Changes


@dataclass(frozen=True)
class BackupApi:
    config: RouterConfig
    database: Database
    fleet: Fleet
    locator: Locator
    placer: Placer
    inspector: Inspector
    changes: Changes

    def endpoints(self) -> list[Endpoint]:
        return []
