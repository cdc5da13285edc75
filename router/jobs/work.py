"""What each kind of job does."""

from dataclasses import dataclass
from typing import assert_never

from millpond.router.api import models
from millpond.router.api.inspector import Inspector, present
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.imports.importer import Importer
from millpond.router.jobs import requests
from millpond.router.jobs.run import Run
from millpond.router.jobs.verify import verify
from millpond.router.lifecycle.changes import Changes
from millpond.router.moves.campaigns import Campaigns
from millpond.router.moves.disaster import Disasters
from millpond.router.moves.mover import Mover


@dataclass(frozen=True)
class Work:
    fleet: Fleet
    locator: Locator
    inspector: Inspector
    changes: Changes
    mover: Mover
    campaigns: Campaigns
    disasters: Disasters
    importer: Importer

    async def perform(self, run: Run, request: requests.Request) -> models.Answer:
        if not isinstance(request, requests.AcceptDataloss):
            await self.mover.resume(run)
        run.stop_if_cancelled()
        match request:
            case requests.MoveRepository():
                return await self._move(run, request)
            case requests.MoveAndJoin():
                return await self._join(run, request)
            case requests.Verify():
                listing = await self.locator.listing(request.repository_id)
                return await verify(self.fleet, self.inspector, run, listing)
            case requests.Drain():
                return await self.campaigns.drain(run, request.storage_id)
            case requests.Rebalance():
                return await self.campaigns.rebalance(run)
            case requests.Repair():
                return await self.campaigns.repair(run)
            case requests.AcceptDataloss():
                return await self.disasters.revive(run, request.set_id, request.survivor)
            case requests.Import():
                return await self.importer.bring_in(run, request)
            case requests.Sync():
                return await self.importer.sync(run, request)
            case requests.Hydrate():
                return await self.importer.hydrate(run, request)
            case _:
                assert_never(request)

    async def _move(self, run: Run, request: requests.MoveRepository) -> models.Repository:
        listing = await self.locator.listing(request.repository_id)
        if request.detach:
            run.step = f"making {listing.path} self-contained"
            await self.changes.leave(listing)
        await self.mover.move(run, listing.id, listing.path, frozenset(request.storage_ids))
        return await self.inspector.repository(await self.locator.listing(listing.id))

    async def _join(self, run: Run, request: requests.MoveAndJoin) -> models.Repository:
        while True:
            joiner = await self.locator.listing(request.repository_id)
            member = await self.locator.listing(request.member_id)
            if joiner.set_id == member.set_id:
                run.step = f"joining the network of {member.path}"
                return present(*await self.changes.join(joiner, member, request.role))
            target = (await self.fleet.health(member.set_id)).members
            await self.mover.move(run, joiner.id, joiner.path, frozenset(each.id for each in target))
