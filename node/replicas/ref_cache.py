"""Bounds the memory that the ref tables of one storage set take."""

import time
from collections import OrderedDict
from typing import Protocol

_BUDGET = 200_000
"""Refs, of 300 to 600 bytes each with their listings. Beyond it, only the tables in use are kept."""
_IN_USE_FOR = 120.0
_SMALL, _SMALL_IN_USE_FOR = 2000, 3.0
"""A table of up to that many refs is read again in milliseconds, and a burst of forks makes thousands."""
_COST_OF_A_TABLE = 5


class Holder(Protocol):
    def forget_refs(self) -> None:
        """Free the refs if that can be done now, and then call `RefCache.release`."""


class RefCache:
    """The tables that replicas have in memory, the least recently used first. `_total` is their cost."""

    def __init__(self) -> None:
        self._held: OrderedDict[Holder, tuple[int, float]] = OrderedDict()
        self._total = 0

    def use(self, holder: Holder, refs: int) -> None:
        self.release(holder)
        self._held[holder] = (refs + _COST_OF_A_TABLE, time.monotonic())
        self._total += refs + _COST_OF_A_TABLE

    def release(self, holder: Holder) -> None:
        self._total -= self._held.pop(holder, (0, 0))[0]

    def trim(self) -> None:
        """The least recently used go first."""
        if self._total <= _BUDGET:
            return
        now = time.monotonic()
        for holder, (cost, used_at) in list(self._held.items()):
            if self._total <= _BUDGET or now - used_at < _SMALL_IN_USE_FOR:
                break
            if cost <= _SMALL + _COST_OF_A_TABLE or now - used_at >= _IN_USE_FOR:
                holder.forget_refs()
