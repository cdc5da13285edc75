"""Knows which repositories have new events, and wakes whoever waits for one."""

import asyncio
from contextlib import suppress
from itertools import takewhile
from weakref import WeakValueDictionary

from millpond.cluster.state.repositories import Change

_ANY = 0


class EventNotifier:
    """`index` is the log index at which a feed last changed."""

    def __init__(self) -> None:
        self.index = 0
        self._latest: dict[int, int] = {}
        """By repository, the log index of its last event, or of a snapshot with it. Oldest first."""
        self._awaited: WeakValueDictionary[int, asyncio.Event] = WeakValueDictionary()

    def note(self, index: int, change: Change) -> None:
        before, after = change.before, change.after
        if after and after.feed.end == (before.feed.end if before else (0, 0)):
            return
        self._latest.pop(change.repository_id, None)
        if after:
            self.index = self._latest[after.id] = index
        for key in (change.repository_id, _ANY):
            if signal := self._awaited.pop(key, None):
                signal.set()

    def since(self, index: int) -> list[int]:
        return list(takewhile(lambda each: self._latest[each] > index, reversed(self._latest)))

    async def wait(self, seconds: float, repository_id: int = _ANY) -> None:
        signal = self._awaited.setdefault(repository_id, asyncio.Event())
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await signal.wait()
