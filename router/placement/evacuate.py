"""Finds other sets for placement groups that are on a leaving storage, or in too few zones."""

import heapq
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from millpond.router.placement.model import PlacementModel
from millpond.router.placement.plan import PlacementGroup
from millpond.router.placement.policy import Members

# All three are fractions of a storage's mean load.
_BATCH = 0.02
_WORTH_A_SET = 0.05
_WORTH_CROWDING = 0.3


@dataclass(frozen=True)
class _Candidate:
    """The best set for a group, if sets cost nothing."""

    target: Members
    fixed: Members
    """The members that a substitute must have too."""


_Proposer = Callable[[PlacementGroup, list[str]], _Candidate]
"""Is given the storages that could take the group."""


def replace_members(model: PlacementModel, leaving: Members) -> list[int]:
    """Return the ranks of the groups for which nothing can be done."""

    def propose(group: PlacementGroup, spare: list[str]) -> _Candidate:
        target, size = set(group.members - leaving), max(group.wanted, len(group.members))
        while spare and len(target) < size:
            zones = {model.zone(id) for id in target}
            elsewhere = [id for id in spare if model.zone(id) not in zones]
            target.add(_lightest(model, elsewhere or spare))
            spare = [id for id in spare if id not in target]
        # Short of spares, a storage that still has its copy is the better one to keep.
        kept = sorted(group.members & leaving, key=lambda id: (id not in model.storages, id))
        target.update(kept[: max(len(group.members) - len(target), 0)])
        return _Candidate(frozenset(target), group.members & target)

    relatives = defaultdict(list)
    for group in model.groups:
        for family in group.families:
            relatives[family].append(group.members)

    def beside_relatives(group: PlacementGroup) -> Members | None:
        """For the rest of a family whose evacuation was interrupted."""
        for target in (members for family in sorted(group.families) for members in relatives[family]):
            added = target - group.members
            if (
                group.members - leaving <= target
                and leaving.isdisjoint(target)
                and len(target) == max(group.wanted, len(group.members))
                and all(id in model.open and model.room[id] >= group.size for id in added)
            ):
                return target
        return None

    queues = defaultdict(list)
    for rank, group in enumerate(model.groups):
        if len(group.members) < group.wanted or not leaving.isdisjoint(group.members):
            if group.families and (target := beside_relatives(group)):
                model.move([rank], group.members, target)
            else:
                queues[group.members, group.wanted].append(rank)
    return _reassign(model, list(queues.values()), [id for id in model.open if id not in leaving], propose)


def spread_over_zones(model: PlacementModel) -> None:
    def propose(group: PlacementGroup, spare: list[str]) -> _Candidate:
        target = set(group.members)
        for member in sorted(group.members, key=lambda id: (-model.load[id], id)):
            zones = [model.zone(id) for id in target]
            elsewhere = [id for id in spare if model.zone(id) not in zones]
            if elsewhere and zones.count(model.zone(member)) > 1:
                target ^= {member, _lightest(model, elsewhere)}
        return _Candidate(frozenset(target), frozenset())

    zones = len({model.zone(id) for id in model.open})
    queues = [
        ranks
        for members, ranks in model.ranks_by_set().items()
        if members.issubset(model.open) and model.spread(members) < min(len(members), zones)
    ]
    _reassign(model, queues, model.open, propose)


def _reassign(
    model: PlacementModel, queues: list[list[int]], receivers: list[str], propose: _Proposer
) -> list[int]:
    """Large groups go first, while there is most choice. Small ones go in batches that share a decision."""
    mean = model.load.total() / max(len(receivers), 1)
    stuck: list[int] = []
    heads = [(-queue[-1], queue) for queue in queues]
    heapq.heapify(heads)
    while heads:
        _, queue = heapq.heappop(heads)
        group = model.groups[queue[-1]]
        others = [id for id in receivers if id not in group.members]
        spare = [id for id in others if model.room[id] >= group.size]
        # A group that fits where this one does not has more choice, and gets a decision of its own.
        tight = max((model.room[id] for id in others if model.room[id] < group.size), default=-1)
        start = bisect_right(queue, tight, key=model.sizes.__getitem__)
        ideal = propose(group, spare)
        if ideal.target == group.members:
            stuck += queue[start:]
        else:
            target = _prefer_existing_set(model, group.members, ideal, spare, mean)
            budget = min(mean * _BATCH, *(model.room[id] for id in target - group.members)) - group.size
            floor, start = start, len(queue) - 1
            while start > floor and (budget := budget - model.sizes[queue[start - 1]]) >= 0:
                start -= 1
            model.move(queue[start:], group.members, target)
        del queue[start:]
        if queue:
            heapq.heappush(heads, (-queue[-1], queue))
    return stuck


def _prefer_existing_set(
    model: PlacementModel, source: Members, ideal: _Candidate, spare: list[str], mean: float
) -> Members:
    """Prefer a set that exists, if it is as safe, takes no more copying and is not much fuller."""
    allowed, copies = source.union(spare), len(ideal.target - source)
    substitutes = [
        members
        for members in model.sets
        if ideal.fixed <= members <= allowed
        and len(members) == len(ideal.target)
        and len(members - source) == copies
        and model.spread(members) >= model.spread(ideal.target)
    ]
    if not substitutes:
        return ideal.target
    best = min(substitutes, key=lambda members: (model.load_of(members), sorted(members)))
    price = _WORTH_CROWDING if model.crowding(ideal.target) else _WORTH_A_SET
    saving = model.load_of(best) - model.load_of(ideal.target)
    return ideal.target if saving > price * mean * copies else best


def _lightest(model: PlacementModel, ids: list[str]) -> str:
    return min(ids, key=lambda id: (model.crowding([id]), model.load[id], model.memberships[id]))
