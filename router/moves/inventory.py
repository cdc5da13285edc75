"""Gathers the facts that the planner works from."""

import asyncio
import time
from collections.abc import Container
from dataclasses import dataclass, field, replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.router.fleet.failover import READ, Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible
from millpond.router.placement.parallel import Shape
from millpond.router.placement.plan import PlacementGroup, StorageFacts


@dataclass(frozen=True)
class Inventory:
    """The storages, and the placement groups of every set that responded.

    Groups that a family connects are planned as one, so that they go to the same set.
    """

    storages: list[StorageFacts]
    groups: list[PlacementGroup]
    details: dict[int, m.PlacementGroupUsage]
    set_ids: dict[int, int]
    """The storage set of each placement group, by the group's id."""
    unreachable: list[str]
    """Why some sets could not be asked."""
    parts: dict[int, list[m.PlacementGroupUsage]] = field(default_factory=dict)
    """By the id of one that a family connects, the groups that have to be moved one by one."""
    shapes: dict[int, Shape] = field(default_factory=dict)
    """Of every set, whether or not it responded."""
    unread: set[int] = field(default_factory=set)
    """The sets that did not respond, or were not asked."""


class InventoryReader:
    """Caches nothing: each inventory asks every storage set again."""

    def __init__(self, fleet: Fleet, repair_after: float) -> None:
        self._fleet, self._repair_after = fleet, repair_after

    def storages(self) -> list[StorageFacts]:
        return [
            StorageFacts(
                id, node.storage.zone, self._fleet.is_open(id), node.status.room if node.status else 0
            )
            for id, node in self._fleet.nodes.items()
        ]

    def lost(self) -> set[str]:
        """Storages that were wiped or removed, or have been silent for too long."""
        nodes, now = self._fleet.nodes, time.monotonic()
        return {
            member.id
            for storage_set in self._fleet.topology.sets.values()
            for member in storage_set.members
            if member.id not in nodes
            or (not nodes[member.id].online and now - nodes[member.id].heard_at > self._repair_after)
        }

    def group_of(self, storage_set: m.StorageSet, group_id: int = 0, size: int = 0) -> PlacementGroup:
        members = frozenset(member.id for member in storage_set.members)
        return PlacementGroup(
            group_id, size, members, max(len(members), self._fleet.topology.wanted.get(storage_set.id, 0))
        )

    def shapes(self) -> dict[int, Shape]:
        groups = {set_id: self.group_of(each) for set_id, each in self._fleet.topology.sets.items()}
        return {set_id: Shape.of(each.members, each.wanted) for set_id, each in groups.items()}

    async def inventory(self, only: Container[int] | None = None) -> Inventory:
        """`only` has the ids of the sets to ask."""
        await self._fleet.refresh()
        inventory = Inventory(storages=self.storages(), groups=[], details={}, set_ids={}, unreachable=[])
        inventory.shapes.update(self.shapes())
        inventory.unread.update(inventory.shapes)

        async def read_set(storage_set: m.StorageSet) -> None:
            health, subject = await self._fleet.health(storage_set.id), f"storage set {storage_set.id}"
            if health.has_majority:
                # A set that has not risen yet knows no families, so a plan would split them.
                await raise_level_if_possible(self._fleet, storage_set.id)
            failover = Failover(self._fleet, READ, subject, timeout=3 if health.has_majority else 0.5)
            try:
                response = await failover.call(calls.INVENTORY, m.InventoryRequest(storage_set.id))
            except MillpondError as error:
                inventory.unreachable.append(str(error))
                return
            inventory.unread.remove(storage_set.id)
            whole_set = self.group_of(storage_set)
            groups, families = {each.id: each for each in response.placement_groups}, {}
            for family in response.families:
                first, *_ = parts = [groups.pop(n) for n in sorted(family.groups)]
                groups[first.id] = m.PlacementGroupUsage(
                    first.id, first.path, sum(each.repositories for each in parts), family.size
                )
                inventory.parts[first.id], families[first.id] = parts, frozenset(family.families)
            inventory.groups.extend(
                replace(whole_set, id=each.id, size=each.size, families=families.get(each.id, frozenset()))
                for each in groups.values()
            )
            inventory.set_ids.update(dict.fromkeys(groups, storage_set.id))
            inventory.details.update(groups)

        sets = [each for each in self._fleet.topology.sets.values() if only is None or each.id in only]
        await asyncio.gather(*map(read_set, sets))
        inventory.groups.sort(key=lambda group: group.id)
        return inventory
