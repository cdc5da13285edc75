"""Chooses among parallel sets, which have the same members, and says when another is worth having. Pure.

One process checks all of a set's writes, so storages that share a single set write only as fast as one of
them. The policy and the planner choose the storages, and this module then chooses the set.
"""

from bisect import bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from millpond.router.placement.leads import most_leaders
from millpond.router.placement.policy import Members

REPOSITORIES_PER_SET = 4
"""Each set costs heartbeats, so parallel sets have this many each before another is added."""
_TOLERATED = 0.2
"""How far apart parallel sets may be, as a fraction of their mean number of repositories."""


class Shape(NamedTuple):
    """What parallel sets have in common."""

    members: Members
    size: int
    """The number of members that they should have, which may be more than they have."""

    @classmethod
    def of(cls, members: Members, wanted: int) -> "Shape":
        return cls(members, max(wanted, len(members)))


@dataclass(frozen=True)
class Target:
    """A set that exists, or one of the new sets of its shape."""

    shape: Shape
    set_id: int | None = None
    number: int = 0
    """Tells the new sets apart."""


@dataclass(frozen=True)
class Placed:
    """A placement group, with the storages that it is to be on."""

    id: int
    set_id: int
    shape: Shape
    repositories: int
    families: frozenset[str] = frozenset()


def adds_a_leader(members: Members, sets: Iterable[Members], leaders: Collection[str]) -> bool:
    """Whether one more set on these members lets one more of `leaders` lead."""
    candidates = [each.intersection(leaders) for each in sets]
    return most_leaders([*candidates, members.intersection(leaders)]) > most_leaders(candidates)


def assign(
    groups: Iterable[Placed],
    sets: Mapping[int, Shape],
    leaders: Collection[str],
    limit: int,
    *,
    unread: Collection[int] = (),
    evens_out: bool = False,
) -> dict[int, Target]:
    """The target of each group that has to change its set, by the group's id.

    `leaders` are the open storages, and `limit` is the most sets of one shape. The `unread` sets have groups
    that are not given. With `evens_out`, groups also move between the parallel sets of open storages.
    """
    by_shape = defaultdict(list)
    for group in sorted(groups, key=lambda group: group.id):
        by_shape[group.shape].append(group)
    shapes = sorted(by_shape, key=lambda shape: (sorted(shape.members), shape.size))
    layouts = [_Layout(shape, by_shape[shape], sets, unread) for shape in shapes]
    evened = [each for each in layouts if evens_out and each.is_whole(leaders)]
    for layout in evened:
        del layout.targets[limit:]

    vacated = _vacated([group for each in by_shape.values() for group in each], sets)
    for layout in layouts:
        kept = max(len(layout.targets) + vacated[layout.shape], 1)
        while not layout.targets or len(layout.targets) < min(kept, layout.most_sets(limit)):
            layout.add_target()
    others = [sets[set_id].members for set_id in unread]
    for layout in (each for each in layouts if each in evened or each.has_arrivals):
        while layout.has_enough_for_another(limit) and adds_a_leader(
            layout.shape.members,
            [*others, *(t.shape.members for each in layouts for t in each.targets)],
            leaders,
        ):
            layout.add_target()

    assigned: dict[int, Target] = {}
    for layout in layouts:
        assigned |= layout.assign(evens_out=layout in evened)
    return assigned


def _vacated(groups: Sequence[Placed], sets: Mapping[int, Shape]) -> Counter[Shape]:
    """For each shape, how many parallel sets are being emptied mostly into it. It gets as many in return."""
    destinations: dict[int, Counter[Shape]] = defaultdict(Counter)
    for group in groups:
        destinations[group.set_id][group.shape] += group.repositories
    in_use = Counter(sets[set_id] for set_id in destinations)
    return Counter(
        shapes.most_common(1)[0][0]
        for set_id, shapes in destinations.items()
        if in_use[sets[set_id]] > 1 and sets[set_id] not in shapes
    )


@dataclass(eq=False)
class _Relatives:
    """Groups that families connect, which share packs only within one set. Most are one group alone."""

    groups: list[Placed] = field(default_factory=list)
    repositories: int = 0


class _Layout:
    """The groups that are to be on sets of one shape. `targets` are the sets that will have some of them."""

    def __init__(
        self, shape: Shape, groups: Sequence[Placed], sets: Mapping[int, Shape], unread: Collection[int]
    ) -> None:
        self.shape = shape
        self._relatives = _relatives_among(groups)
        self._repositories = sum(group.repositories for group in groups)
        own = {set_id for set_id, each in sets.items() if each == shape}
        self._unread = own.intersection(unread)
        self._own = own - self._unread
        self.has_arrivals = any(group.set_id not in own for group in groups)
        staying: Counter[int] = Counter()
        for group in groups:
            if group.set_id in own:
                staying[group.set_id] += group.repositories
        self.targets = [Target(shape, n) for n in sorted(staying, key=lambda n: (-staying[n], n))]
        self._empty = sorted(self._own - staying.keys())

    def is_whole(self, open_storages: Collection[str]) -> bool:
        members, size = self.shape
        return not self._unread and len(members) == size and members.issubset(open_storages)

    def most_sets(self, limit: int) -> int:
        return min(min(limit, len(self.shape.members)) - len(self._unread), len(self._relatives))

    def has_enough_for_another(self, limit: int) -> bool:
        count = len(self.targets)
        return count < self.most_sets(limit) and self._repositories > count * REPOSITORIES_PER_SET

    def add_target(self) -> None:
        if self._empty:
            self.targets.append(Target(self.shape, self._empty.pop(0)))
        elif self._unread and not self.targets:
            # It may only be electing a leader, which is no reason for a parallel set.
            self.targets.append(Target(self.shape, max(self._unread)))
        else:
            self.targets.append(Target(self.shape, number=len(self.targets)))

    def assign(self, *, evens_out: bool) -> dict[int, Target]:
        on: dict[Target, list[_Relatives]] = {target: [] for target in self.targets}
        by_id, homeless = {target.set_id: target for target in self.targets}, []
        for each in self._relatives:
            if settled := [group for group in each.groups if group.set_id in by_id]:
                on[by_id[max(settled, key=lambda group: group.repositories).set_id]].append(each)
            else:
                homeless.append(each)
        load = {target: sum(each.repositories for each in here) for target, here in on.items()}
        for each in sorted(homeless, key=lambda each: -each.repositories):
            lightest = min(load, key=load.__getitem__)
            on[lightest].append(each)
            load[lightest] += each.repositories
        gap = max(load.values()) - min(load.values())
        tolerated = max(REPOSITORIES_PER_SET, _TOLERATED * self._repositories / len(load))
        if evens_out and (gap > tolerated or not all(on.values())):
            _even_out(on, load)
        return {
            group.id: target
            for target, here in on.items()
            for each in here
            for group in each.groups
            if group.set_id != target.set_id and (evens_out or group.set_id not in self._own)
        }


def _even_out(on: Mapping[Target, list[_Relatives]], load: dict[Target, int]) -> None:
    """Every shift lowers the sum of the squared loads, and it goes on until none would."""
    for here in on.values():
        here.sort(key=_repositories_of)
    while True:
        lightest = min(load, key=load.__getitem__)
        donors = [n for n, here in on.items() if here and here[0].repositories < load[n] - load[lightest]]
        if not donors:
            return
        donor = max(donors, key=load.__getitem__)
        # The largest that does not turn the imbalance round, which makes for few moves.
        fitting = bisect_right(on[donor], (load[donor] - load[lightest]) / 2, key=_repositories_of)
        shifted = on[donor].pop(max(fitting - 1, 0))
        insort(on[lightest], shifted, key=_repositories_of)
        load[donor] -= shifted.repositories
        load[lightest] += shifted.repositories


def _repositories_of(relatives: _Relatives) -> int:
    return relatives.repositories


def _relatives_among(groups: Iterable[Placed]) -> list[_Relatives]:
    found: list[_Relatives] = []
    by_family: dict[str, _Relatives] = {}
    for group in groups:
        merged = _Relatives([group])
        for earlier in dict.fromkeys(by_family[name] for name in sorted(group.families) if name in by_family):
            merged.groups += earlier.groups
            earlier.groups = []
        merged.repositories = max(sum(each.repositories for each in merged.groups), 1)
        by_family |= {name: merged for each in merged.groups for name in each.families}
        found.append(merged)
    return [each for each in found if each.groups]
