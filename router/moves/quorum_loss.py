"""Storage sets that have lost their majority: what is left of them, and reviving them from one survivor."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import msgspec
import structlog

from millpond.cluster.api import models
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import trash
from millpond.router.catalog import (
    blocks,
    decommission,
    jobs,
    moves,
    repositories,
    repository_settings,
    storages,
)
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.context import JobContext
from millpond.router.moves import lost_settings
from millpond.router.moves.inventory import InventoryReader
from millpond.router.moves.move_client import MoveClient
from millpond.router.placement import planner
from millpond.router.placement.plan import PlacementGroup

log = structlog.get_logger()

_SWITCH_TIMEOUT = 3600.0


class QuorumLoss:
    """A revival is a move from one survivor to a new set, after which the old set is fenced."""

    def __init__(self, database: Database, fleet: Fleet, inventory_reader: InventoryReader) -> None:
        self._database = database
        self._fleet = fleet
        self._inventory_reader = inventory_reader

    async def stranded(self) -> list[models.Dataloss]:
        async with self._database.connection() as connection:
            unused = await decommission.unused(connection)
        found = []
        for set_id in sorted(self._fleet.topology.sets.keys() - unused):
            if not (await self._fleet.health(set_id)).has_majority:
                found.append(await self._describe(set_id))
        return found

    async def check(self, set_id: int, name: str) -> m.Storage:
        """Return the survivor. If no member is left at all, any name from the set will do."""
        if set_id not in self._fleet.topology.sets:
            raise NotFound(f"there is no storage set {set_id}")
        health, survivors = await self._fleet.health(set_id), self._survivors(set_id)
        if health.has_majority:
            raise Conflict(f"storage set {set_id} has its majority, so no data is lost")
        candidates = survivors or [each for each in health.members if each.id not in self._fleet.nodes]
        if not survivors and len(candidates) < len(health.members):
            raise Conflict(f"no member of storage set {set_id} is up; start one that has its data")
        for storage in candidates:
            if storage.name == name:
                return storage
        raise InvalidRequest(
            f"the survivors of storage set {set_id} are {', '.join(s.name for s in candidates)}"
        )

    async def revive(self, job: JobContext, set_id: int, survivor_id: str) -> models.Revived:
        await self._fleet.refresh()
        await self._fleet.poll_all()
        if set_id not in self._fleet.topology.sets:
            return await self._earlier_result(job, set_id)
        if self._fleet.health_now(set_id).has_majority:
            raise Conflict(f"storage set {set_id} has its majority again, so no data is lost")
        # From here on it takes no push that the survivor would miss.
        async with self._database.transaction() as transaction:
            await decommission.condemn(transaction, set_id)
            if survivor_id not in self._fleet.nodes:
                result = models.Revived([], 0, await decommission.fence(transaction, set_id))
                await jobs.keep_result(transaction, job.job_id, result)
                return result
        await self._fleet.refresh()

        survivor = self._fleet.nodes[survivor_id].storage
        job.step = f"salvaging what {survivor.name} has"
        await self._fleet.call(survivor, calls.PREPARE_REVIVAL, m.SetMessage(set_id))
        await failpoint("salvaged", "router")
        move_client = await self._move_client(job, set_id, survivor_id)
        if not await self._adopted(move_client):
            await move_client.at_target("expect")
            await move_client.copy_round(job)
            await move_client.receive()
            await move_client.at_target("adopt")
        await failpoint("salvage-adopted", "router")
        summaries = await self._adopted(move_client)
        names = [each.name for each in (await self._fleet.health(move_client.move.target_set)).members]
        others = await self._inventories(set_id, [s for s in self._survivors(set_id) if s.id != survivor_id])
        records = _records(others.values())
        async with self._database.transaction(_SWITCH_TIMEOUT) as transaction:
            listed = await repository_settings.on_set(transaction, set_id)
            purged = await blocks.counts_on_set(transaction, set_id)
            lost = await decommission.revive(transaction, move_client.move, summaries)
            undone = {
                trash.label(listed[each.id].path): lost_settings.losses(
                    each, listed[each.id], records[each.id], purged.get(each.id, 0)
                )
                for each in summaries
                if each.id in listed
            }
            result = models.Revived(
                storages=names,
                repositories=sum(trash.is_live(each.path) for each in summaries),
                lost=lost,
                lost_settings=[each for path in sorted(undone) for each in undone[path].settings],
                settings_unknown=sorted(path for path in undone if undone[path].unknown),
            )
            await jobs.keep_result(transaction, job.job_id, result)
        log.warning("revived a storage set from one survivor", set=set_id, survivor=survivor.name, lost=lost)
        await self._fleet.refresh()
        return result

    async def _earlier_result(self, job: JobContext, set_id: int) -> models.Revived:
        async with self._database.connection() as connection:
            result = (await jobs.get(connection, job.job_id or 0)).result
        if result is None:
            raise Conflict(f"storage set {set_id} has been fenced off already")
        return msgspec.convert(result, models.Revived)

    async def _move_client(self, job: JobContext, set_id: int, survivor_id: str) -> MoveClient:
        wanted = self._inventory_reader.group_of(self._fleet.topology.sets[set_id]).wanted
        inventory = await self._inventory(set_id, self._fleet.nodes[survivor_id].storage)
        everything = PlacementGroup(
            0, sum(group.size for group in inventory.placement_groups), frozenset([survivor_id]), wanted
        )
        plan = planner.evacuate(self._inventory_reader.storages(), [everything], ())
        async with self._database.transaction() as transaction:
            listed = await repositories.on_set(transaction, set_id)
            move = await moves.resume_revival(transaction, job.job_id, set_id)
            if move is None:
                # A new set, because one that exists may still hold copies from an unfinished move.
                members = plan.steps[0].target if plan.steps else everything.members
                target = await storages.add_set(transaction, members, wanted)
                move = await moves.begin_revival(transaction, job.job_id, set_id, target, survivor_id)
            elif move.survivor != survivor_id:
                raise Conflict("a revival from another survivor is still being wound up; try again")
        rows = tuple(m.ListedRepository(each.id, each.path, each.visibility) for each in listed)
        return MoveClient(self._fleet, move, f"storage set {set_id}", rows)

    async def _adopted(self, move_client: MoveClient) -> tuple[m.Summary, ...]:
        return (await move_client.at_target(None)).repositories

    async def _describe(self, set_id: int) -> models.Dataloss:
        survivors = self._survivors(set_id)
        inventories = await self._inventories(set_id, survivors)
        records = _records(inventories.values())
        own = {name: {each.id: each for each in found.repositories} for name, found in inventories.items()}
        async with self._database.connection() as connection:
            listed = await repository_settings.on_set(connection, set_id)
            purged = await blocks.counts_on_set(connection, set_id)

        def copy(name: str, repository_id: int) -> models.Copy:
            generation = inventories[name].on_disk.get(repository_id) if name in inventories else None
            if generation is None or (record := own[name].get(repository_id)) is None:
                return models.Copy(name, generation, [])
            losses = lost_settings.losses(
                record, listed[repository_id], records[repository_id], purged.get(repository_id, 0)
            )
            # A copy whose files never arrive is revived as it is on disk, with the settings that it had then.
            return models.Copy(
                name, generation, losses.settings, losses.unknown or generation < record.generation
            )

        stranded = [
            models.StrandedRepository(n, trash.label(listed[n].path), [copy(s.name, n) for s in survivors])
            for n in sorted(listed)
        ]
        lost = [each.name for each in self._fleet.topology.sets[set_id].members if each not in survivors]
        return models.Dataloss(set_id, [each.name for each in survivors], lost, stranded)

    async def _inventories(self, set_id: int, asked: Iterable[m.Storage]) -> dict[str, m.Inventory]:
        """By name, of those that answer."""
        found = {}

        async def ask(storage: m.Storage) -> None:
            with suppress(MillpondError):
                found[storage.name] = await self._inventory(set_id, storage)

        await asyncio.gather(*map(ask, asked))
        return found

    async def _inventory(self, set_id: int, storage: m.Storage) -> m.Inventory:
        return await self._fleet.call(storage, calls.INVENTORY, m.InventoryRequest(set_id, confirmed=False))

    def _survivors(self, set_id: int) -> list[m.Storage]:
        """Those that answer, whether or not their log still runs."""
        members, nodes = self._fleet.topology.sets[set_id].members, self._fleet.nodes
        return [each for each in members if each.id in nodes and set_id in nodes[each.id].sets]


def _records(inventories: Iterable[m.Inventory]) -> defaultdict[int, list[m.Summary]]:
    found = defaultdict(list)
    for inventory in inventories:
        for summary in inventory.repositories:
            found[summary.id].append(summary)
    return found
