"""Plans which networks move where. Pure: the same facts, in any order, give the same plan."""

from collections.abc import Collection, Iterable, Sequence

from millpond.router.placement.balance import Balancer
from millpond.router.placement.evacuate import replace_members, spread_over_zones
from millpond.router.placement.model import PlacementModel
from millpond.router.placement.plan import MovePlan, PlacementGroup, Step, StorageFacts

__all__ = ["MovePlan", "PlacementGroup", "Step", "StorageFacts", "evacuate", "rebalance"]

TOLERATED = 0.10
"""How far from the mean a storage may be. Twice what the Balancer aims at, so that a result stays put."""
_NOTICEABLE = 0.04


def evacuate(
    storages: Sequence[StorageFacts], groups: Iterable[PlacementGroup], leaving: Collection[str]
) -> MovePlan:
    """Replace the `leaving` members of every group, and fill it up to its replication factor.

    Short of spares, a group gets what there is, and keeps leaving members so that its set does not shrink.
    A copy matters more than its zone: the spread falls only where no storage with room can keep it.
    """
    model = PlacementModel(storages, groups)
    return model.plan(stuck=replace_members(model, frozenset(leaving)))


def rebalance(storages: Sequence[StorageFacts], groups: Iterable[PlacementGroup]) -> MovePlan:
    """Spread groups over more zones, then even out bytes. Only groups wholly on open storages move."""
    model = PlacementModel(storages, groups)
    spread_over_zones(model)
    zones_only = model.plan()
    before = sorted(model.load[id] for id in model.open)
    mean = sum(before) / max(len(before), 1)
    if all(abs(load - mean) <= TOLERATED * mean for load in before):
        return zones_only
    Balancer(model).run()
    # Zones, room or one huge group can put the mean out of reach, and then every run would find a little to
    # do. The loads are compared in sorted order, because two storages that trade places gain nothing.
    after = sorted(model.load[id] for id in model.open)
    worthwhile = any(
        abs(old - mean) > TOLERATED * mean and abs(old - new) > _NOTICEABLE * max(mean, old)
        for old, new in zip(before, after, strict=True)
    )
    return model.plan() if worthwhile else zones_only
