"""What each kind of job does."""

import asyncio
from dataclasses import dataclass
from typing import assert_never

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import routes
from millpond.router.api import models
from millpond.router.api.inspector import Inspector, present
from millpond.router.catalog.repositories import Listing
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.imports.importer import Importer
from millpond.router.jobs import requests
from millpond.router.jobs.run import Run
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
                return await self._verify(run, await self.locator.listing(request.repository_id))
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

    async def _verify(self, run: Run, listing: Listing) -> models.Verified:
        health = await self.fleet.health(listing.set_id)
        summaries = await self.inspector.summaries(listing)
        size = sum(summary.size for summary in summaries.values())
        run.step, run.items_total = f"checking {listing.path}", len(health.members)

        async def check(storage: m.Storage) -> models.ReplicaCheck:
            run.count_bytes(storage.id, 0, size)
            question = m.ReplicaQuery(listing.set_id, listing.id)
            try:
                found = await self.fleet.call(storage, routes.VERIFY, question, check=run.stop_if_cancelled)
            except MillpondError as error:
                run.stop_if_cancelled()
                return models.ReplicaCheck(storage.name, "offline", [str(error)])
            run.count_bytes(storage.id, size, size)
            run.items_done += 1
            if not found.sound:
                return models.ReplicaCheck(storage.name, "damaged", list(found.faults))
            return models.ReplicaCheck(
                storage.name, "repaired" if found.faults else "sound", list(found.faults)
            )

        return models.Verified(await asyncio.gather(*map(check, health.members)))
