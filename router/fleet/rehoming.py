"""Finds other sets for units that must not stay as they are: on a leaving storage, or in too few zones."""

import heapq
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from millpond.router.fleet.layout import Layout
from millpond.router.fleet.placement import Members
from millpond.router.fleet.plan import Unit

# All three are fractions of a site's mean load.
_BATCH = 0.02
_WORTH_A_SET = 0.05
_WORTH_CROWDING = 0.3


@dataclass(frozen=True)
class _Draft:
    """The best set for a unit, if sets cost nothing."""

    target: Members
    fixed: Members
    """The members that a substitute must have too."""


_Drafter = Callable[[Unit, list[str]], _Draft]
"""Is given the sites that could take the unit."""


def replace_members(layout: Layout, leaving: Members) -> list[int]:
    """Return the units for which nothing can be done."""

    def draft(unit: Unit, spare: list[str]) -> _Draft:
        target, size = set(unit.members - leaving), max(unit.wanted, len(unit.members))
        while spare and len(target) < size:
            zones = {layout.zone(id) for id in target}
            elsewhere = [id for id in spare if layout.zone(id) not in zones]
            target.add(_lightest(layout, elsewhere or spare))
            spare = [id for id in spare if id not in target]
        # Short of spares, a storage that still has its copy is the better one to keep.
        reprieved = sorted(unit.members & leaving, key=lambda id: (id not in layout.sites, id))
        target.update(reprieved[: max(len(unit.members) - len(target), 0)])
        return _Draft(frozenset(target), unit.members & target)

    queues = defaultdict(list)
    for rank, unit in enumerate(layout.units):
        if len(unit.members) < unit.wanted or not leaving.isdisjoint(unit.members):
            queues[unit.members, unit.wanted].append(rank)
    return _rehome(layout, list(queues.values()), [id for id in layout.open if id not in leaving], draft)


def spread_over_zones(layout: Layout) -> None:
    def draft(unit: Unit, spare: list[str]) -> _Draft:
        target = set(unit.members)
        for member in sorted(unit.members, key=lambda id: (-layout.load[id], id)):
            zones = [layout.zone(id) for id in target]
            elsewhere = [id for id in spare if layout.zone(id) not in zones]
            if elsewhere and zones.count(layout.zone(member)) > 1:
                target ^= {member, _lightest(layout, elsewhere)}
        return _Draft(frozenset(target), frozenset())

    zones = len({layout.zone(id) for id in layout.open})
    queues = [
        ranks
        for members, ranks in layout.groups().items()
        if members.issubset(layout.open) and layout.spread(members) < min(len(members), zones)
    ]
    _rehome(layout, queues, layout.open, draft)


def _rehome(layout: Layout, queues: list[list[int]], receivers: list[str], draft: _Drafter) -> list[int]:
    """Large units go first, while there is most choice. Small ones go in batches that share a decision."""
    mean = layout.load.total() / max(len(receivers), 1)
    stuck: list[int] = []
    heads = [(-queue[-1], queue) for queue in queues]
    heapq.heapify(heads)
    while heads:
        _, queue = heapq.heappop(heads)
        unit = layout.units[queue[-1]]
        others = [id for id in receivers if id not in unit.members]
        spare = [id for id in others if layout.room[id] >= unit.size]
        # A unit that fits where this one does not has more choice, and gets a decision of its own.
        tight = max((layout.room[id] for id in others if layout.room[id] < unit.size), default=-1)
        start = bisect_right(queue, tight, key=layout.sizes.__getitem__)
        ideal = draft(unit, spare)
        if ideal.target == unit.members:
            stuck += queue[start:]
        else:
            target = _economise(layout, unit.members, ideal, spare, mean)
            budget = min(mean * _BATCH, *(layout.room[id] for id in target - unit.members)) - unit.size
            floor, start = start, len(queue) - 1
            while start > floor and (budget := budget - layout.sizes[queue[start - 1]]) >= 0:
                start -= 1
            layout.move(queue[start:], unit.members, target)
        del queue[start:]
        if queue:
            heapq.heappush(heads, (-queue[-1], queue))
    return stuck


def _economise(layout: Layout, source: Members, ideal: _Draft, spare: list[str], mean: float) -> Members:
    """Prefer a set that exists, if it is as safe, takes no more copying and is not much fuller."""
    allowed, copies = source.union(spare), len(ideal.target - source)
    substitutes = [
        members
        for members in layout.sets
        if ideal.fixed <= members <= allowed
        and len(members) == len(ideal.target)
        and len(members - source) == copies
        and layout.spread(members) >= layout.spread(ideal.target)
    ]
    if not substitutes:
        return ideal.target
    best = min(substitutes, key=lambda members: (layout.load_of(members), sorted(members)))
    price = _WORTH_CROWDING if layout.crowding(ideal.target) else _WORTH_A_SET
    saving = layout.load_of(best) - layout.load_of(ideal.target)
    return ideal.target if saving > price * mean * copies else best


def _lightest(layout: Layout, ids: list[str]) -> str:
    return min(ids, key=lambda id: (layout.crowding([id]), layout.load[id], layout.memberships[id]))
