"""Where every placement group would be after the moves that have been planned so far."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from operator import attrgetter

from millpond.router.placement.plan import MovePlan, PlacementGroup, Step, StorageFacts
from millpond.router.placement.policy import Members, Zone, zone_of

PREFERRED_MAX_SETS = 6
"""A storage is put in more sets than this only if nothing else works."""


class PlacementModel:
    """`load`, `room`, `sets` and `memberships` always reflect every `move` so far.

    A group is named by its rank in order of size, so that a sorted list of ranks can be bisected by size.
    """

    def __init__(self, storages: Sequence[StorageFacts], groups: Iterable[PlacementGroup]) -> None:
        self.groups = sorted(groups, key=attrgetter("id"))
        self.groups.sort(key=attrgetter("size"))
        self.sizes = [group.size for group in self.groups]
        self.storages = {storage.id: storage for storage in sorted(storages, key=attrgetter("id"))}
        self.open = [storage.id for storage in self.storages.values() if storage.open]
        self.room = {storage.id: max(storage.room, 0) for storage in storages}
        self.load: Counter[str] = Counter()
        self.memberships: Counter[str] = Counter()
        self.sets: dict[Members, int] = {}
        """The number of groups on each set that has any."""
        self._at = [group.members for group in self.groups]
        self._spreads: dict[Members, int] = {}
        for members, ranks in self.ranks_by_set().items():
            self._count(members, len(ranks), self.bytes_of(ranks))
        self._before = self._loads()

    def ranks_by_set(self) -> dict[Members, list[int]]:
        """The ranks of the groups on each set, smallest first."""
        ranks_by_set = defaultdict(list)
        for rank, members in enumerate(self._at):
            ranks_by_set[members].append(rank)
        return dict(ranks_by_set)

    def bytes_of(self, ranks: Iterable[int]) -> int:
        return sum(map(self.sizes.__getitem__, ranks))

    def load_of(self, ids: Iterable[str]) -> int:
        return sum(map(self.load.__getitem__, ids))

    def zone(self, id: str) -> Zone:
        return zone_of(id, self.storages[id].zone if id in self.storages else None)

    def spread(self, members: Members) -> int:
        if members not in self._spreads:
            self._spreads[members] = len({self.zone(id) for id in members})
        return self._spreads[members]

    def crowding(self, ids: Iterable[str]) -> int:
        """How far beyond PREFERRED_MAX_SETS one more set would take these storages, in all."""
        return sum(max(self.memberships[id] + 1 - PREFERRED_MAX_SETS, 0) for id in ids)

    def move(self, ranks: Sequence[int], source: Members, target: Members) -> None:
        by_origin: dict[Members, int] = defaultdict(int)
        for rank in ranks:
            by_origin[self.groups[rank].members] += self.sizes[rank]
            self._at[rank] = target
        # A group that is planned twice is copied once, from where it really is.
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
            Step(group, at) for group, at in zip(self.groups, self._at, strict=True) if at != group.members
        ]
        steps.sort(key=attrgetter("group.id"))
        left = sorted((self.groups[rank] for rank in stuck), key=attrgetter("id"))
        return MovePlan(steps, self._before, self._loads(), left)

    def _loads(self) -> dict[str, int]:
        return {id: self.load[id] for id in self.storages}

    def _count(self, members: Members, group_count: int, size: int) -> None:
        self.load.update(dict.fromkeys(members, size))
        if members not in self.sets:
            self.memberships.update(members)
        self.sets[members] = self.sets.get(members, 0) + group_count
        if not self.sets[members]:
            del self.sets[members]
            self.memberships.subtract(members)
