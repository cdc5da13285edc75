"""Moves one network to the storages that an operator has named."""

from dataclasses import dataclass
from functools import partial

from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.context import JobContext
from millpond.router.moves.inventory import Inventory, InventoryReader
from millpond.router.moves.mover import Mover
from millpond.router.moves.targets import TargetSets
from millpond.router.placement.parallel import Shape, Target


@dataclass(frozen=True)
class SingleMoves:
    """Of parallel sets it takes the one that has the network's relatives, or else the emptiest."""

    fleet: Fleet
    inventory_reader: InventoryReader
    mover: Mover

    async def move(self, job: JobContext, row: CatalogRow, members: frozenset[str]) -> None:
        await self.fleet.refresh()
        shape = Shape.of(members, 0)
        parallel = [set_id for set_id, each in self.inventory_reader.shapes().items() if each == shape]
        set_id = row.set_id if row.set_id in parallel else None
        if set_id is None and len(parallel) > 1:
            inventory = await self.inventory_reader.inventory(only={row.set_id, *parallel})
            set_id = _best_of(parallel, row.network.id if row.network else row.id, inventory)
        await self.mover.move(job, row.id, row.path, partial(TargetSets().set_for, Target(shape, set_id)))


def _best_of(parallel: list[int], group_id: int, inventory: Inventory) -> int:
    families = {
        name
        for group in inventory.groups
        if any(part.id == group_id for part in inventory.parts.get(group.id, ()))
        for name in group.families
    }

    def cost(set_id: int) -> tuple[bool, bool, int]:
        groups = [group for group in inventory.groups if inventory.set_ids[group.id] == set_id]
        return (
            set_id in inventory.unread,
            all(families.isdisjoint(group.families) for group in groups),
            sum(inventory.details[group.id].repositories for group in groups),
        )

    return min(parallel, key=cost)
