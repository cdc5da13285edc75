"""Runs `git upload-pack` once for identical requests, also for those that come while it is still writing.

Git writes at its own pace into a file that has no name, and each client reads at its own. So a slow client
holds no process, and a crash leaves nothing behind.
"""

import asyncio
import secrets
import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, NamedTuple

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.messages import GitRequest, IncomingId
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Repository
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.space import Space

_PIECE = 512 * 1024
_LONGEST_TAIL = 2 * 1024 * 1024
"""Handing a write to a thread costs about as much as writing 512 KiB."""
_MAX_FILE_RANGE = 16 * 1024 * 1024
_KEPT_IN_MEMORY = 32 * 1024
_MAX_RESPONSES = 1000
_KEPT_FOR = 600.0
STRAGGLER_TIMEOUT = 10.0


class Key(NamedTuple):
    """Requests with the same key get the same bytes."""

    set_id: int
    repository_id: int
    epoch: int
    generation: int
    request: bytes
    """A digest of all in the request that can change the response."""
    incoming: IncomingId | None = None

    @classmethod
    def of(cls, route: GitRequest, record: Repository, request: bytes) -> "Key":
        return cls(route.set_id, record.id, record.epoch, record.generation, request, route.incoming)


Source = Callable[[], AsyncGenerator[bytes, None]]


@dataclass(eq=False)
class Reader:
    """One request's place in a response. The response keeps every byte from `at` on for it."""

    _response: "_Response"
    key: Key
    is_hit: bool
    at: int = 0
    is_left_behind: bool = False

    @property
    def response_id(self) -> str:
        return self._response.id

    @property
    def response_size(self) -> int:
        return self._response.size

    @property
    def response_has_ended(self) -> bool:
        return self._response.ended

    def may_be_copied(self, least_size: int) -> bool:
        """Whether the cache is keeping the whole response, and that has this size or may reach it."""
        response = self._response
        is_small = response.ended and response.size < least_size
        return not (is_small or response.failure or response.has_overflowed)

    async def wait(self) -> None:
        """Until there is something to read, or the response has ended."""
        await self._response.wait_beyond(self.at)

    def skip_to(self, offset: int) -> None:
        """Does nothing unless the offset is ahead, and within what has been written."""
        if self.at < offset <= self._response.size:
            self._response.advance(self, offset)

    async def pieces(self) -> AsyncGenerator[bytes | FileRange, None]:
        """Yield the rest, and then raise what the source raised.

        A FileRange is valid only until the next piece is asked for.
        """
        while piece := await self._response.read(self):
            yield piece


class _Response:
    """The output of one git process. The first `stored` bytes are in the file, and `tail` is in memory."""

    def __init__(self) -> None:
        self.id = secrets.token_hex(16)
        self.file: IO[bytes] | None = None
        self.size = self.stored = self.tail_at = self.bytes_counted = 0
        self.tail: list[bytes] = []
        self.has_overflowed = False
        """It does not fit, so each tail is dropped once the readers have had it."""
        self.readers: set[Reader] = set()
        self.writer: asyncio.Task[None] | None = None
        self.ended = False
        self.failure: Exception | None = None
        self.last_used = 0.0
        self._changed = asyncio.Event()
        self._reader_advanced = asyncio.Event()

    @property
    def tail_size(self) -> int:
        return self.size - self.tail_at

    def append(self, chunk: bytes) -> None:
        self.tail.append(chunk)
        self.size += len(chunk)
        self.notify_readers()

    def notify_readers(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_beyond(self, offset: int) -> None:
        while offset == self.size and not self.ended:
            await self._changed.wait()

    def advance(self, reader: Reader, offset: int) -> None:
        reader.at = offset
        self._reader_advanced.set()

    async def read(self, reader: Reader) -> bytes | FileRange:
        """The reader's next piece, which is empty at the end."""
        if reader.is_left_behind:
            raise Unavailable("this client was too slow for an answer that others share")
        await self.wait_beyond(reader.at)
        piece: bytes | FileRange
        if reader.at < self.stored:
            assert self.file is not None
            # While others may be waiting for this reader, its progress must show.
            most = _MAX_FILE_RANGE if self.ended else _PIECE
            piece = FileRange(self.file.fileno(), reader.at, min(most, self.stored - reader.at))
            self.advance(reader, reader.at + piece.size)
        else:
            piece = self._tail_from(reader.at)
            self.advance(reader, reader.at + len(piece))
        if self.failure and not piece:
            raise self.failure
        return piece

    def leave(self, reader: Reader) -> None:
        self.readers.remove(reader)
        self.last_used = time.monotonic()
        self._reader_advanced.set()

    async def drop_tail(self) -> None:
        """Free the tail once every reader has had it. A stalled reader that delays others is failed."""
        self.has_overflowed = True
        while behind := [each for each in self.readers if each.at < self.size and not each.is_left_behind]:
            others_wait = any(each.at == self.size for each in self.readers)
            self._reader_advanced.clear()
            try:
                async with asyncio.timeout(STRAGGLER_TIMEOUT if others_wait else None):
                    await self._reader_advanced.wait()
            except TimeoutError:
                for reader in behind:
                    reader.is_left_behind = True
        self.tail_at, self.tail = self.size, []

    async def store_tail(self, scratch: Scratch) -> None:
        def write() -> None:
            self.file = self.file or scratch.nameless_file()
            self.file.writelines(self.tail)
            self.file.flush()

        await blocking(write)
        self.stored = self.tail_at = self.size
        self.tail = []

    def _tail_from(self, offset: int) -> bytes:
        """A short backlog is joined. Otherwise it is one chunk, which the readers share."""
        first, start = len(self.tail), self.size
        while start > offset:
            first -= 1
            start -= len(self.tail[first])
        chunks = self.tail[first:] if self.size - start <= _PIECE else [self.tail[first]]
        return b"".join(chunks)[offset - start :]


class PackCache:
    """`size` counts the bytes on disk, those of forgotten responses that still have readers included."""

    def __init__(self, scratch: Scratch, space: Space, capacity: int) -> None:
        self._scratch = scratch
        self._space = space
        self._capacity = capacity
        self._longest_tail = min(max(capacity // 16, _PIECE), _LONGEST_TAIL)
        self._responses: OrderedDict[Key, _Response] = OrderedDict()
        """The responses that a new request may join, the least recently used first."""
        self._background = Background()
        self.size = self.hits = self.misses = 0

    @property
    def response_ids(self) -> set[str]:
        """Of the responses that a new request may join."""
        return {each.id for each in self._responses.values()}

    async def get_or_run(self, key: Key, source: Source) -> AsyncGenerator[bytes | FileRange, None]:
        """Yield what `source` yields, and then raise what it raises.

        A FileRange is valid only until the next piece is asked for.
        """
        with self.reader(key, source) as reader:
            async for piece in reader.pieces():
                yield piece

    @contextmanager
    def reader(self, key: Key, source: Source) -> Iterator[Reader]:
        """Runs `source`, unless the cache has its response. A failed response is not kept."""
        is_hit = key in self._responses
        if response := self._responses.get(key):
            self.hits += 1
            self._responses.move_to_end(key)
        else:
            self.misses += 1
            if len(self._responses) >= _MAX_RESPONSES:
                self._forget(next(iter(self._responses)))
            response = self._responses[key] = _Response()
            response.writer = self._background.spawn(self._write(key, response, source))
            response.writer.add_done_callback(lambda _: self._end(key, response))
        with self._joined(Reader(response, key, is_hit)) as reader:
            yield reader

    async def stored_part(self, other: Reader) -> AsyncGenerator[bytes | FileRange, None]:
        """That reader's response from the start. Raises Unavailable where it fails or ceases to fit."""
        response = other._response
        with self._joined(Reader(response, other.key, is_hit=True)) as reader:
            while True:
                await reader.wait()
                if response.failure or response.has_overflowed:
                    raise Unavailable("the answer is not kept in the pack cache")
                if not (piece := await response.read(reader)):
                    return
                yield piece

    def forget_where(self, is_outdated: Callable[[Key], bool]) -> None:
        """Forget these, and unread responses that are old or need to make room. Current readers go on."""
        long_ago = time.monotonic() - _KEPT_FOR
        is_tight = self.size and self.size > self._space.room
        for key, response in list(self._responses.items()):
            if is_outdated(key) or (not response.readers and (is_tight or response.last_used < long_ago)):
                self._forget(key)

    async def close(self) -> None:
        self.forget_where(lambda _: True)
        await self._background.close()

    @contextmanager
    def _joined(self, reader: Reader) -> Iterator[Reader]:
        key, response = reader.key, reader._response
        response.readers.add(reader)
        try:
            yield reader
        finally:
            response.leave(reader)
            if not response.readers and response.writer and response.writer.cancel():
                self._forget(key, response)
            self._free_if_unused(key, response)

    async def _write(self, key: Key, response: _Response, source: Source) -> None:
        try:
            async with aclosing(source()) as chunks:
                async for chunk in chunks:
                    response.append(chunk)
                    if response.tail_size >= (_PIECE if response.has_overflowed else self._longest_tail):
                        await self._store_or_drop_tail(key, response)
            if response.tail_size > _KEPT_IN_MEMORY or not self._capacity:
                await self._store_or_drop_tail(key, response)
        except Exception as error:
            response.failure = error

    def _end(self, key: Key, response: _Response) -> None:
        if response.writer and response.writer.cancelled():
            response.failure = Unavailable("the node is stopping")
        response.ended = True
        response.notify_readers()
        if response.failure:
            self._forget(key, response)
        self._free_if_unused(key, response)

    async def _store_or_drop_tail(self, key: Key, response: _Response) -> None:
        """A response that does not fit takes no more readers, and goes at the pace of its slowest."""
        if response.stored == response.tail_at and self._make_room(response.tail_size):
            self.size += response.tail_size
            response.bytes_counted += response.tail_size
            with suppress(OSError):
                return await response.store_tail(self._scratch)
        self._forget(key, response)
        return await response.drop_tail()

    def _make_room(self, size: int) -> bool:
        """Evict responses that have no reader until `size` fits. The cache uses at most half of the room."""
        limit = min(self._capacity, (self._space.room + self.size) // 2) - size
        if self.size > limit:
            for key in [
                key
                for key, response in self._responses.items()
                if response.bytes_counted and not response.readers
            ]:
                if self.size > limit:
                    self._forget(key)
        return self.size <= limit

    def _forget(self, key: Key, only: _Response | None = None) -> None:
        response = self._responses.get(key)
        if response and only in (None, response):
            del self._responses[key]
            self._free_if_unused(key, response)

    def _free_if_unused(self, key: Key, response: _Response) -> None:
        if response.ended and not response.readers and self._responses.get(key) is not response:
            self.size -= response.bytes_counted
            file = response.file
            response.file = None
            response.bytes_counted = 0
            if file:
                # Freeing a large file's blocks takes a while.
                asyncio.get_running_loop().run_in_executor(None, _close, file)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):
        file.close()
