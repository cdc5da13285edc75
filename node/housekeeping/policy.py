"""What is worth doing to a repository or a pool, and why. Pure: it reads records, never the disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from millpond.cluster.state.records import Pack, Repository

MANY_PACKS = 16
"""With this many packs, housekeeping does not wait for a quiet moment."""

_GEOMETRIC_FACTOR = 2
_UNINDEXED_SHARE = 0.25


@dataclass(frozen=True)
class Task:
    """One step of housekeeping, with the reason that is logged and reported."""

    action: Literal[
        "feed_pool", "drop_duplicates", "geometric_repack", "merge_imported", "full_repack", "prune"
    ]
    reason: str
    packs: Sequence[Pack] = ()
    """The ones to merge, for the actions that leave the others alone."""


@dataclass(frozen=True)
class HousekeepingPolicy:
    """Chooses the next task for a record, as of the time `now`."""

    now: int
    grace: float
    """How many seconds an object is kept after it was found unreachable."""
    prune_now: bool = False
    asked: bool = False
    """Somebody called `optimize`."""

    def for_repository(self, record: Repository) -> Task | None:
        if not record.packs:
            return None
        if self.prune_now and not _holds_only_reachable(record):
            return Task("prune", "it was asked for, and there may be unreachable objects")
        if record.contributes_to_pool:
            return Task("feed_pool", f"a public read-write member has {_count(record.packs)} of its own")
        return self._for_non_promisor(record) or _for_promisor_packs(record)

    def _for_non_promisor(self, record: Repository) -> Task | None:
        if not (packs := record.non_promisor_packs):
            return None
        if any(pack.kind == "unreachable" and self.now - pack.created_at > self.grace for pack in packs):
            return Task("full_repack", "unreachable objects have outlasted the grace period")
        # A member has no bitmap to keep fresh, and its full repack walks the pool's history too.
        # A fork that nobody has written to would only lose the packs that it shares with its parent.
        # A partial repository can have none.
        wants_bitmap = record.network is None and not record.origin and (self.asked or record.generation > 1)
        if wants_bitmap and (reason := _why_bitmap_is_stale(packs)):
            return Task("full_repack", reason)
        oldest = min(pack.created_at for pack in packs)
        if not record.cruft_separated and self.now - oldest > self.grace / 2:
            return Task("full_repack", "refs have changed, and unreachable objects were last sought long ago")
        return _geometric(packs)

    def for_pool(self, pool: Repository) -> Task | None:
        if pool.origin:
            return _for_promisor_packs(pool) or _geometric(pool.non_promisor_packs)
        if reason := _why_bitmap_is_stale(pool.packs):
            return Task("full_repack", reason)
        return _geometric(pool.packs)


def for_duplicates(packs: Sequence[Pack]) -> Task:
    return Task(
        "drop_duplicates", f"the pool has objects that are also in {_count(packs)} of the member", packs
    )


def _count(packs: Sequence[Pack]) -> str:
    return "1 pack" if len(packs) == 1 else f"{len(packs)} packs"


def _holds_only_reachable(record: Repository) -> bool:
    packs = record.non_promisor_packs
    return not packs or (record.cruft_separated and all(pack.kind == "base" for pack in packs))


def _for_promisor_packs(record: Repository) -> Task | None:
    task = _geometric(record.promisor_packs)
    return replace(task, action="merge_imported") if task else None


def _why_bitmap_is_stale(packs: Sequence[Pack]) -> str | None:
    base = sum(pack.objects for pack in packs if pack.kind == "base")
    added = sum(pack.objects for pack in packs if pack.kind == "added")
    if added and not base:
        return "there is no bitmap or commit-graph yet"
    if added > base * _UNINDEXED_SHARE:
        return f"the bitmap covers only {base} of {base + added} objects"
    return None


def _geometric(packs: Sequence[Pack]) -> Task | None:
    """Merge the smallest packs until each has twice the objects of all smaller ones together.

    That keeps their number logarithmic, and rewrites each object a logarithmic number of times.
    """
    ascending = sorted((pack for pack in packs if pack.kind == "added"), key=lambda pack: pack.objects)
    smaller = merged = 0
    for count, pack in enumerate(ascending, 1):
        if pack.objects < _GEOMETRIC_FACTOR * smaller:
            merged = count
        smaller += pack.objects
    if not merged:
        return None
    return Task("geometric_repack", f"{merged} of {_count(packs)} are of similar size", ascending[:merged])
