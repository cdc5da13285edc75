"""Which of a repository's layers are worth repacking. Pure.

A repack replaces its packs in every relative that has all of them. It copies nothing if the packs have the
same users. Otherwise a relative that has only some keeps those, and their objects are then stored twice.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from millpond.cluster.state.records import Pack, PackKey, Repository
from millpond.cluster.state.repositories import RepositoryTable
from millpond.node.housekeeping.tasks import Task, geometric, size, why_bitmap_is_stale

MANY_LAYERS = 24
"""Beyond this many, a run of small layers is merged if the result is small. It is stored beside them."""
MAX_LAYERS = 128
"""Beyond this many, a run is merged whatever its size."""
COPIED_SHARE = 0.2
"""A repack may store this share of its bytes twice, if that gives a bitmap or spares one."""

_RUN = 16
_RUN_SHARE = 0.03
_NEGLIGIBLE = 256 * 1024
_BEST_SHRINKAGE = 5
"""Each layer has a whole version of each of its files, which a merge can turn into deltas."""
_LARGE_SHARE = 0.25


@dataclass(frozen=True)
class Layers:
    """The packs of a repository that has layers, apart from its unreachable ones."""

    packs: Sequence[Pack]
    users: Mapping[PackKey, frozenset[int]]
    """For each of them, the ids of this repository and of the relatives that have it."""

    @classmethod
    def of(cls, repositories: RepositoryTable, record: Repository) -> "Layers | None":
        if not repositories.has_layers(record):
            return None
        packs = [pack for pack in record.packs if not pack.is_unreachable]
        return cls(packs, {pack.key: frozenset(repositories.users_of(record, pack.key)) for pack in packs})

    def users_of_all(self, packs: Sequence[Pack]) -> frozenset[int]:
        return frozenset.intersection(*(self.users[pack.key] for pack in packs))

    def common_to(self, users: frozenset[int]) -> list[Pack]:
        return [pack for pack in self.packs if self.users[pack.key] >= users]

    def for_bitmap(self) -> Task | None:
        """Make a base pack of the most objects that can go into one without much copying."""
        bases = {pack.key for pack in self.packs if pack.kind == "base"}
        choices = []
        for users in set(self.users.values()):
            packs = self.common_to(users)
            copied = [pack for pack in packs if self.users[pack.key] != users]
            if bases <= {pack.key for pack in packs} and size(copied) <= COPIED_SHARE * size(packs):
                choices.append(packs)
        packs = max(choices, key=lambda each: (sum(pack.objects for pack in each), size(each)), default=[])
        reason = why_bitmap_is_stale(packs)
        return Task("repack_layers", reason, packs) if reason else None

    def for_merging(self) -> Task | None:
        alike = defaultdict(list)
        for pack in self.packs:
            alike[self.users[pack.key], bool(pack.promisor)].append(pack)
        for (users, is_promisor), packs in alike.items():
            if len(users) > 1:
                task = geometric(packs, "merge_layers")
            else:
                task = geometric(packs, "merge_imported" if is_promisor else "geometric_repack")
            if task:
                return task
        return self._for_too_many(is_promisor=False) or self._for_too_many(is_promisor=True)

    def _for_too_many(self, *, is_promisor: bool) -> Task | None:
        """Each fork that is made while its parent goes on adds a layer, which only later forks have."""
        large = large_packs(self.packs)
        layers = [
            pack
            for pack in self.packs
            if len(self.users[pack.key]) > 1
            and (pack.kind, bool(pack.promisor)) == ("added", is_promisor)
            and pack not in large
        ]
        if len(layers) <= MANY_LAYERS:
            return None
        layers.sort(key=lambda pack: (-len(self.users[pack.key]), pack.name))
        runs = (layers[at : at + _RUN] for at in range(len(layers) - _RUN + 1))
        cheapest = min(runs, key=lambda run: size(run) / len(self.users[run[-1].key]))
        reason = f"it has {len(layers)} small layers"
        if len(layers) > MAX_LAYERS:
            return Task("merge_layers", reason, cheapest)
        most = max(int(_RUN_SHARE * size(self.packs)), _NEGLIGIBLE)
        return (
            Task("merge_layers", reason, cheapest, most) if size(cheapest) <= _BEST_SHRINKAGE * most else None
        )


def large_packs(packs: Sequence[Pack]) -> list[Pack]:
    """Those that have so much of a repository that they must not be stored twice."""
    total = size(packs)
    return [pack for pack in packs if pack.data.size >= _LARGE_SHARE * total]
