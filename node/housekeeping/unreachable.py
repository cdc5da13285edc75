"""Decides what becomes of each pack when unreachable objects are sought without rewriting the other ones.

A pack whose objects are all needed stays as it is. Any other is dated as unreachable or dropped, as a whole,
after the objects that are needed have been copied out of it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Pack
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.git.splitter import Splitter
from millpond.node.housekeeping.layers import COPIED_SHARE


@dataclass(frozen=True)
class SortedPacks:
    """Some packs, by whether all their objects are among the `live` ones."""

    live: Ids
    clean: list[Pack]
    mixed: list[Pack]
    safe: Ids
    """The objects of the clean packs, and of those that are not in question."""


@dataclass(frozen=True)
class Selection:
    staying: tuple[Pack, ...]
    new: list[NewPack]
    dropped: Ids
    """The objects that are then stored no more."""


async def sort_packs(
    splitter: Splitter, packs: Sequence[Pack], others: Sequence[Pack], live: Ids
) -> SortedPacks:
    """`others` stay in any case: they are the pool's, or promisor packs."""
    dead = await (await splitter.stored_in(packs)).without(live)
    clean, mixed = list[Pack](), list[Pack]()
    for pack in packs:
        is_mixed = dead and await (await splitter.stored_in([pack])).among(dead)
        (mixed if is_mixed else clean).append(pack)
    return SortedPacks(live, clean, mixed, await splitter.stored_in([*clean, *others]) if mixed else Ids())


async def worth_splitting_off(splitter: Splitter, found: SortedPacks, pack: Pack) -> Ids:
    """A mixed pack's unreachable objects, or none if it has so few others that those can be copied."""
    stored = await splitter.stored_in([pack])
    needed = await blocking(lambda: (stored & found.live) - found.safe)
    if not needed or await splitter.size_in(pack, needed) <= COPIED_SHARE * pack.data.size:
        return Ids()
    return await stored.without(found.live)


async def select(
    splitter: Splitter, found: SortedPacks, tips: Iterable[bytes], now: int, keep_since: int | None
) -> Selection:
    """Unreachable objects that were found before `keep_since` go. With None, all of them do."""
    waiting = [
        pack if pack.is_unreachable else pack.as_unreachable(now)
        for pack in found.mixed
        if keep_since is not None and not (pack.is_unreachable and pack.created_at < keep_since)
    ]
    in_mixed, in_waiting = await splitter.stored_in(found.mixed), await splitter.stored_in(waiting)
    new = await splitter.pack(await blocking(lambda: (in_mixed & found.live) - found.safe))
    dropped = await blocking(lambda: in_mixed - found.live - found.safe - in_waiting)
    if dropped and waiting:
        # Invariant 4: an unreachable object that stays keeps all that it refers to.
        referred_to = await dropped.among(await splitter.reachable((), waiting, tips))
        new += [
            NewPack(each.pack.as_unreachable(now), each.sources) for each in await splitter.pack(referred_to)
        ]
        dropped = await dropped.without(referred_to)
    clean = (pack.as_added() if pack.is_unreachable else pack for pack in found.clean)
    return Selection((*clean, *waiting), new, dropped)
