"""What is worth doing to a repository or a pool, and why. Pure: it reads records, never the disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from millpond.cluster.state.records import Pack, Repository
from millpond.node.housekeeping.layers import Layers
from millpond.node.housekeeping.tasks import Task, bitmap_pays, count, geometric, why_bitmap_is_stale

MANY_PACKS = 16
"""With this many packs, housekeeping does not wait for a quiet moment."""

_SMALL_PACK = 64 * 1024
_SMALL_MERGE = MANY_PACKS // 2 * _SMALL_PACK
"""In bytes. A merge in process looks for no new deltas, so it is only for packs that have few objects."""
_SMALL_PACK_OBJECTS = 128

_EXPIRED = "unreachable objects have outlasted the grace period"


@dataclass(frozen=True)
class HousekeepingPolicy:
    """Chooses the next task for a record, as of the time `now`."""

    now: int
    grace: float
    """How many seconds an object is kept after it was found unreachable."""
    prune_now: bool = False
    asked: bool = False
    """Somebody called `optimize`."""
    prunes_pools: bool = False
    """Pools lose their unreachable objects after the grace period too."""
    pruned_pool: int | None = None
    """The id of a pool that is to lose them now."""

    @property
    def keep_since(self) -> int:
        """Unreachable objects that were found before this time have outlasted the grace period."""
        return self.now - int(self.grace)

    def for_repository(self, record: Repository, layers: Layers | None = None) -> Task | None:
        if not record.packs:
            has_lfs_to_feed = record.lfs and record.contributes_to_pool
            return (
                Task("feed_pool", "a public read-write member has LFS objects of its own")
                if has_lfs_to_feed
                else None
            )
        if self.prune_now and not _holds_only_reachable(record):
            return Task("prune", "it was asked for, and there may be unreachable objects")
        if record.contributes_to_pool:
            return Task("feed_pool", f"a public read-write member has {count(record.packs)} of its own")
        return self._for_non_promisor(record, layers) or _for_merging(record, layers)

    def _for_non_promisor(self, record: Repository, layers: Layers | None) -> Task | None:
        if not (packs := record.non_promisor_packs):
            return None
        if self._has_expired(packs):
            return Task("full_repack", _EXPIRED)
        # A member has no bitmap to keep fresh, and its full repack walks the pool's history too.
        # A partial repository can have none.
        if record.network is None and not record.origin:
            if layers and (task := layers.for_bitmap()):
                return task
            # In a set that records no families, an untouched fork would lose the packs that it shares.
            may_repack = self.asked or (record.generation > 1 and bitmap_pays(packs))
            if not layers and may_repack and (why := why_bitmap_is_stale(packs)):
                return Task("full_repack", why)
        oldest = min(pack.created_at for pack in packs)
        if not record.cruft_separated and self.now - oldest > self.grace / 2:
            return Task("full_repack", "refs have changed, and unreachable objects were last sought long ago")
        return None

    def for_pool(self, pool: Repository) -> Task | None:
        if not pool.origin and (reason := why_bitmap_is_stale(pool.packs)):
            return Task("full_repack", reason)
        return _for_merging(pool, None)

    def for_pool_prune(self, pool: Repository, searched_at: int | None) -> Task | None:
        """`searched_at` is when the pool was last searched for unreachable objects, if that is known."""
        if not (packs := pool.non_promisor_packs):
            return None
        if self.pruned_pool == pool.id:
            return Task("prune", "it was asked for, and the pool had objects that no member needs")
        if not self.prunes_pools:
            return None
        if self._has_expired(packs):
            return Task("prune", _EXPIRED)
        if self.now - (searched_at or min(pack.created_at for pack in packs)) > self.grace / 2:
            return Task("prune", "objects that no member needs were last sought long ago")
        return None

    def _has_expired(self, packs: Sequence[Pack]) -> bool:
        return any(pack.is_unreachable and self.now - pack.created_at > self.grace for pack in packs)


def for_small_packs(record: Repository) -> Task | None:
    """At least half of `MANY_PACKS` small packs of a repository that shares none, if it has that many."""
    if record.family or record.origin:
        return None
    small = [
        pack
        for pack in record.packs
        if pack.kind == "added" and pack.data.size <= _SMALL_PACK and pack.objects <= _SMALL_PACK_OBJECTS
    ]
    if len(small) < MANY_PACKS // 2:
        return None
    small.sort(key=lambda pack: pack.objects)
    # The result of the last merge is left alone until there are enough of its size.
    typical = small[MANY_PACKS // 2 - 1].objects
    sizes = accumulate(pack.data.size for pack in small)
    chosen = {
        pack.name
        for pack, total in zip(small, sizes, strict=True)
        if pack.objects <= 4 * typical and total <= _SMALL_MERGE
    }
    packs = [pack for pack in record.packs if pack.name in chosen]
    return Task("geometric_repack", f"{len(packs)} of {count(record.packs)} are small", packs)


def for_duplicates(packs: Sequence[Pack]) -> Task:
    return Task(
        "drop_duplicates", f"the pool has objects that are also in {count(packs)} of the member", packs
    )


def _holds_only_reachable(record: Repository) -> bool:
    packs = record.non_promisor_packs
    if not packs or not record.cruft_separated:
        return not packs
    return not any(pack.is_unreachable if record.family else pack.kind != "base" for pack in packs)


def _for_merging(record: Repository, layers: Layers | None) -> Task | None:
    if layers:
        return layers.for_merging()
    return geometric(record.non_promisor_packs, "geometric_repack") or geometric(
        record.promisor_packs, "merge_imported"
    )
