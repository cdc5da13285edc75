"""One step of housekeeping, and the tests that choose packs for one. Pure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from millpond.cluster.state.records import Pack

_GEOMETRIC_FACTOR = 2
_UNINDEXED_SHARE = 0.25
_OBJECTS_FOR_A_BITMAP = 1000
"""Git walks fewer than these in a few milliseconds."""

Action = Literal[
    "feed_pool",
    "drop_duplicates",
    "geometric_repack",
    "merge_imported",
    "merge_layers",
    "repack_layers",
    "share_layers",
    "full_repack",
    "prune",
    "prune_lfs",
]
Outcome = Literal["done", "needless", "lost_race"]
"""After `lost_race`, another change has come first, and the task has to be chosen again."""


@dataclass(frozen=True)
class Task:
    """The reason is logged and reported."""

    action: Action
    reason: str
    packs: Sequence[Pack] = ()
    """The ones to replace, for the actions that leave the others alone."""
    max_size: int | None = None
    """The merge is not worth keeping if its result has more bytes."""


def count(packs: Sequence[Pack]) -> str:
    return "1 pack" if len(packs) == 1 else f"{len(packs)} packs"


def size(packs: Sequence[Pack]) -> int:
    return sum(pack.data.size for pack in packs)


def bitmap_pays(packs: Sequence[Pack]) -> bool:
    """Whether enough objects lack a bitmap that a clone would be quicker with one."""
    return sum(pack.objects for pack in packs if pack.kind == "added") >= _OBJECTS_FOR_A_BITMAP


def why_bitmap_is_stale(packs: Sequence[Pack]) -> str | None:
    base = sum(pack.objects for pack in packs if pack.kind == "base")
    added = sum(pack.objects for pack in packs if pack.kind == "added")
    if added and not base:
        return "there is no bitmap or commit-graph yet"
    if added > base * _UNINDEXED_SHARE:
        return f"the bitmap covers only {base} of {base + added} objects"
    return None


def geometric(packs: Sequence[Pack], action: Action) -> Task | None:
    """Merge the smallest packs until each has twice the objects of all smaller ones together.

    That keeps their number logarithmic, and rewrites each object a logarithmic number of times.
    """
    ascending = sorted((pack for pack in packs if pack.kind == "added"), key=lambda pack: pack.objects)
    smaller = merged = 0
    for number, pack in enumerate(ascending, 1):
        if pack.objects < _GEOMETRIC_FACTOR * smaller:
            merged = number
        smaller += pack.objects
    if not merged:
        return None
    return Task(action, f"{merged} of {count(packs)} are of similar size", ascending[:merged])
