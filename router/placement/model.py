"""Where every unit would be after the moves that have been planned so far."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from operator import attrgetter

from millpond.router.placement.plan import MovePlan, PlacementGroup, Step, StorageFacts
from millpond.router.placement.policy import Members, Zone, zone_of

HANDFUL = 6
"""The sets that a storage belongs to, unless nothing else works."""


class PlacementModel:
    """A unit goes by its rank in order of size, so that a sorted list of ranks can be bisected by size."""

    def __init__(self, sites: Sequence[StorageFacts], units: Iterable[PlacementGroup]) -> None:
        self.units = sorted(units, key=attrgetter("id"))
        self.units.sort(key=attrgetter("size"))
        self.sizes = [group.size for group in self.units]
        self.sites = {site.id: site for site in sorted(sites, key=attrgetter("id"))}
        self.open = [site.id for site in self.sites.values() if site.open]
        self.room = {site.id: max(site.room, 0) for site in sites}
        self.load: Counter[str] = Counter()
        self.memberships: Counter[str] = Counter()
        self.sets: dict[Members, int] = {}
        """The number of units on each set that has any."""
        self._at = [group.members for group in self.units]
        self._spreads: dict[Members, int] = {}
        for members, ranks in self.groups().items():
            self._count(members, len(ranks), self.bytes_of(ranks))
        self._before = self._loads()

    def groups(self) -> dict[Members, list[int]]:
        """The units of each set, smallest first."""
        groups = defaultdict(list)
        for rank, members in enumerate(self._at):
            groups[members].append(rank)
        return dict(groups)

    def bytes_of(self, ranks: Iterable[int]) -> int:
        return sum(map(self.sizes.__getitem__, ranks))

    def load_of(self, ids: Iterable[str]) -> int:
        return sum(map(self.load.__getitem__, ids))

    def zone(self, id: str) -> Zone:
        return zone_of(id, self.sites[id].zone if id in self.sites else None)

    def spread(self, members: Members) -> int:
        if members not in self._spreads:
            self._spreads[members] = len({self.zone(id) for id in members})
        return self._spreads[members]

    def crowding(self, ids: Iterable[str]) -> int:
        """How far beyond a handful one more set would take these storages, in all."""
        return sum(max(self.memberships[id] + 1 - HANDFUL, 0) for id in ids)

    def move(self, ranks: Sequence[int], source: Members, target: Members) -> None:
        by_origin: dict[Members, int] = defaultdict(int)
        for rank in ranks:
            by_origin[self.units[rank].members] += self.sizes[rank]
            self._at[rank] = target
        # A unit that is planned twice is copied once, from where it really is.
        for origin, size in by_origin.items():
            for id in source - origin:
                self.room[id] += size
            for id in target - origin:
                self.room[id] -= size
        total = sum(by_origin.values())
        self._count(source, -len(ranks), -total)
        self._count(target, len(ranks), total)

    def plan(self, stuck: Iterable[int] = ()) -> MovePlan:
        steps = [
            Step(group, at) for group, at in zip(self.units, self._at, strict=True) if at != group.members
        ]
        steps.sort(key=attrgetter("group.id"))
        left = sorted((self.units[rank] for rank in stuck), key=attrgetter("id"))
        return MovePlan(steps, self._before, self._loads(), left)

    def _loads(self) -> dict[str, int]:
        return {id: self.load[id] for id in self.sites}

    def _count(self, members: Members, units: int, size: int) -> None:
        self.load.update(dict.fromkeys(members, size))
        if members not in self.sets:
            self.memberships.update(members)
        self.sets[members] = self.sets.get(members, 0) + units
        if not self.sets[members]:
            del self.sets[members]
            self.memberships.subtract(members)
