"""Plans which networks move where. Pure: the same facts, in any order, give the same plan."""

from collections.abc import Collection, Iterable, Sequence

from millpond.router.fleet.layout import Layout
from millpond.router.fleet.levelling import Levelling
from millpond.router.fleet.plan import Plan, Site, Step, Unit
from millpond.router.fleet.rehoming import replace_members, spread_over_zones

__all__ = ["Plan", "Site", "Step", "Unit", "evacuate", "rebalance"]

TOLERATED = 0.10
"""How far from the mean a site may be. Twice what levelling aims at, so that a result stays put."""
_NOTICEABLE = 0.04


def evacuate(sites: Sequence[Site], units: Iterable[Unit], leaving: Collection[str]) -> Plan:
    """Replace the `leaving` members of every unit, and fill it up to its replication factor.

    Short of spares, a unit gets what there is, and keeps leaving members so that its set does not shrink.
    A copy matters more than its zone: the spread falls only where no site with room can keep it.
    """
    layout = Layout(sites, units)
    return layout.plan(stuck=replace_members(layout, frozenset(leaving)))


def rebalance(sites: Sequence[Site], units: Iterable[Unit]) -> Plan:
    """Spread units over more zones, then even out bytes. Only units wholly on open sites move."""
    layout = Layout(sites, units)
    spread_over_zones(layout)
    mended = layout.plan()
    before = sorted(layout.load[id] for id in layout.open)
    mean = sum(before) / max(len(before), 1)
    if all(abs(load - mean) <= TOLERATED * mean for load in before):
        return mended
    Levelling(layout).run()
    # Zones, room or one huge unit can put the mean out of reach, and then every run would find a little to
    # do. The loads are compared in sorted order, because two sites that trade places gain nothing.
    after = sorted(layout.load[id] for id in layout.open)
    worthwhile = any(
        abs(old - mean) > TOLERATED * mean and abs(old - new) > _NOTICEABLE * max(mean, old)
        for old, new in zip(before, after, strict=True)
    )
    return layout.plan() if worthwhile else mended
