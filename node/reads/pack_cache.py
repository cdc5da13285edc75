"""Runs `git upload-pack` once for identical requests, also for those that come while it is still writing.

Git writes at its own pace into a file that has no name, and each client reads at its own. So a slow client
holds no process, and a crash leaves nothing behind.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import IO, NamedTuple

from millpond.cluster.daemon import Background
from millpond.cluster.errors import Unavailable
from millpond.cluster.outlet import Stretch
from millpond.cluster.threads import blocking
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.space import Space

_PIECE = 512 * 1024
_STRETCH = 16 * 1024 * 1024
_KEPT_IN_MEMORY = 32 * 1024
_MAX_ANSWERS = 1000
_KEPT_FOR = 600.0
STRAGGLER_PATIENCE = 10.0


class Key(NamedTuple):
    set_id: int
    repository_id: int
    epoch: int
    generation: int
    request: bytes
    """A digest of all in the request that can change the answer."""


@dataclass(eq=False)
class _Reader:
    at: int = 0
    is_left_behind: bool = False


class _Answer:
    """Its first `stored` bytes are in the file, and those from `tail_at` on are in memory."""

    def __init__(self) -> None:
        self.file: IO[bytes] | None = None
        self.stored = self.tail_at = self.charged = 0
        self.tail = bytearray()
        self.readers: set[_Reader] = set()
        self.writer: asyncio.Task[None] | None = None
        self.ended = False
        self.failure: Exception | None = None
        self.last_used = 0.0
        self._changed, self._read_on = asyncio.Event(), asyncio.Event()

    @property
    def size(self) -> int:
        return self.tail_at + len(self.tail)

    def announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def read(self, reader: _Reader) -> bytes | Stretch:
        """Nothing at the end."""
        if reader.is_left_behind:
            raise Unavailable("this client was too slow for an answer that others share")
        while reader.at == self.size and not self.ended:
            await self._changed.wait()
        piece: bytes | Stretch
        if reader.at < self.stored:
            assert self.file is not None
            # While others may be waiting for this reader, its progress must show.
            most = _STRETCH if self.ended else _PIECE
            piece = Stretch(self.file.fileno(), reader.at, min(most, self.stored - reader.at))
            reader.at += piece.size
        else:
            piece = bytes(memoryview(self.tail)[reader.at - self.tail_at :])
            reader.at = self.size
        if self.failure and not piece:
            raise self.failure
        self._read_on.set()
        return piece

    def leave(self, reader: _Reader) -> None:
        self.readers.remove(reader)
        self.last_used = time.monotonic()
        self._read_on.set()

    async def drop_tail(self) -> None:
        """Once every reader has had it, but for those that keep others waiting and take nothing."""
        while behind := [each for each in self.readers if each.at < self.size and not each.is_left_behind]:
            others_wait = any(each.at == self.size for each in self.readers)
            self._read_on.clear()
            try:
                async with asyncio.timeout(STRAGGLER_PATIENCE if others_wait else None):
                    await self._read_on.wait()
            except TimeoutError:
                for reader in behind:
                    reader.is_left_behind = True
        self.tail_at, self.tail = self.size, bytearray()

    async def store_tail(self, scratch: Scratch) -> None:
        def write() -> None:
            self.file = self.file or scratch.nameless_file()
            self.file.write(self.tail)
            self.file.flush()

        await blocking(write)
        self.stored = self.tail_at = self.size
        self.tail = bytearray()


class PackCache:
    def __init__(self, scratch: Scratch, space: Space, capacity: int) -> None:
        self._scratch, self._space, self._capacity = scratch, space, capacity
        self._answers: OrderedDict[Key, _Answer] = OrderedDict()
        """Those that a new request may join, the least recently used first."""
        self._background = Background()
        self.size = self.hits = self.misses = 0

    async def answer(
        self, key: Key, source: Callable[[], AsyncGenerator[bytes, None]]
    ) -> AsyncGenerator[bytes | Stretch, None]:
        """What `source` yields and then raises. An answer that ended in an error is not kept.

        A stretch can be read until the next piece is asked for.
        """
        reader = _Reader()
        if answer := self._answers.get(key):
            self.hits += 1
            self._answers.move_to_end(key)
        else:
            self.misses += 1
            if len(self._answers) >= _MAX_ANSWERS:
                self._forget(next(iter(self._answers)))
            answer = self._answers[key] = _Answer()
            answer.writer = self._background.spawn(self._write(key, answer, source))
            answer.writer.add_done_callback(lambda _: self._end(key, answer))
        answer.readers.add(reader)
        try:
            while piece := await answer.read(reader):
                yield piece
        finally:
            answer.leave(reader)
            if not answer.readers and answer.writer and answer.writer.cancel():
                self._forget(key, answer)
            self._free_if_unused(key, answer)

    def forget_where(self, is_outdated: Callable[[Key], bool]) -> None:
        """And whatever has long been unused, or is in the way. Clients that are reading go on."""
        long_ago, is_tight = time.monotonic() - _KEPT_FOR, self.size and self.size > self._space.room
        for key, answer in list(self._answers.items()):
            if is_outdated(key) or (not answer.readers and (is_tight or answer.last_used < long_ago)):
                self._forget(key)

    async def close(self) -> None:
        self.forget_where(lambda _: True)
        await self._background.close()

    async def _write(
        self, key: Key, answer: _Answer, source: Callable[[], AsyncGenerator[bytes, None]]
    ) -> None:
        try:
            async with aclosing(source()) as chunks:
                async for chunk in chunks:
                    answer.tail += chunk
                    answer.announce()
                    if len(answer.tail) >= _PIECE:
                        await self._put_away(key, answer)
            if len(answer.tail) > _KEPT_IN_MEMORY or not self._capacity:
                await self._put_away(key, answer)
        except Exception as error:
            answer.failure = error

    def _end(self, key: Key, answer: _Answer) -> None:
        if answer.writer and answer.writer.cancelled():
            answer.failure = Unavailable("the node is stopping")
        answer.ended = True
        answer.announce()
        if answer.failure:
            self._forget(key, answer)
        self._free_if_unused(key, answer)

    async def _put_away(self, key: Key, answer: _Answer) -> None:
        """An answer that does not fit takes no more readers, and goes at the pace of its slowest."""
        if answer.stored == answer.tail_at and self._make_room(len(answer.tail)):
            self.size += len(answer.tail)
            answer.charged += len(answer.tail)
            with suppress(OSError):
                return await answer.store_tail(self._scratch)
        self._forget(key, answer)
        return await answer.drop_tail()

    def _make_room(self, size: int) -> bool:
        """It leaves as much of the disk's room as it takes."""
        limit = min(self._capacity, (self._space.room + self.size) // 2) - size
        if self.size > limit:
            for key in [
                key for key, answer in self._answers.items() if answer.charged and not answer.readers
            ]:
                if self.size > limit:
                    self._forget(key)
        return self.size <= limit

    def _forget(self, key: Key, only: _Answer | None = None) -> None:
        answer = self._answers.get(key)
        if answer and only in (None, answer):
            del self._answers[key]
            self._free_if_unused(key, answer)

    def _free_if_unused(self, key: Key, answer: _Answer) -> None:
        if answer.ended and not answer.readers and self._answers.get(key) is not answer:
            self.size -= answer.charged
            file, answer.file, answer.charged = answer.file, None, 0
            if file:
                # Freeing a large file's blocks takes a while.
                asyncio.get_running_loop().run_in_executor(None, _close, file)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):
        file.close()
