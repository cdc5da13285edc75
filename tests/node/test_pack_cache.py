"""The cache of answers by itself, with sources that the test paces."""

import asyncio
import os
from contextlib import ExitStack

import pytest

from millpond.cluster.errors import Unavailable
from millpond.node.reads import pack_cache
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.space import Space

MIB = 1 << 20


class Source:
    def __init__(self, size, *, failure=None):
        self.data, self._failure = os.urandom(size), failure
        self.runs = self.sent = 0
        self.is_running = False
        self.half_way, self.go_on = asyncio.Event(), asyncio.Event()
        self.go_on.set()

    async def __call__(self):
        self.runs, self.is_running = self.runs + 1, True
        try:
            for at in range(0, len(self.data), 100_000):
                if at >= len(self.data) // 2:
                    self.half_way.set()
                    await self.go_on.wait()
                self.sent = at
                yield self.data[at : at + 100_000]
            if self._failure:
                raise self._failure
        finally:
            self.is_running = False


@pytest.fixture
async def cache_of(tmp_path):
    caches = []

    def make(capacity):
        caches.append(PackCache(Scratch(tmp_path / "scratch"), Space("node", tmp_path, 0), capacity))
        return caches[-1]

    yield make
    for cache in caches:
        await cache.close()
        assert cache.size == 0


def key(number=1):
    return Key(1, number, 1, 1, b"request")


def read(piece):
    return piece if isinstance(piece, bytes) else os.pread(piece.descriptor, piece.size, piece.offset)


async def whole(pieces):
    return b"".join([read(piece) async for piece in pieces])


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.001)


@pytest.mark.parametrize("size", [10, 100_000, 3 * MIB])
async def test_an_answer_is_made_once(cache_of, size):
    cache, source = cache_of(8 * MIB), Source(size)
    assert [await whole(cache.get_or_run(key(), source)) for _ in range(3)] == [source.data] * 3
    assert source.runs == 1


async def test_a_request_joins_an_answer_that_is_still_being_written(cache_of):
    cache, source = cache_of(8 * MIB), Source(4 * MIB)
    source.go_on.clear()
    first = asyncio.create_task(whole(cache.get_or_run(key(), source)))
    await source.half_way.wait()
    late = cache.get_or_run(key(), source)
    start = read(await anext(late))
    first.cancel()
    source.go_on.set()
    assert start + await whole(late) == source.data
    assert source.runs == 1


async def test_a_large_cache_writes_seldom_and_its_readers_share_what_is_still_in_memory(cache_of):
    cache, source = cache_of(1024 * MIB), Source(6 * MIB)
    source.go_on.clear()
    with cache.reader(key(), source) as one, cache.reader(key(), source) as other:
        await source.half_way.wait()
        assert cache.size == 2_100_000
        for reader in (one, other):
            reader.skip_to(2_200_000)
        piece = await anext(one.pieces())
        assert piece is await anext(other.pieces())
        source.go_on.set()
        assert piece + await whole(one.pieces()) == source.data[2_200_000:]


async def test_a_client_that_stops_reading_holds_up_neither_git_nor_other_clients(cache_of):
    cache, source = cache_of(8 * MIB), Source(4 * MIB)
    stalled = cache.get_or_run(key(), source)
    start = read(await anext(stalled))
    assert await whole(cache.get_or_run(key(), source)) == source.data
    assert not source.is_running
    assert start + await whole(stalled) == source.data


async def test_git_is_stopped_when_its_last_client_goes(cache_of):
    cache, source = cache_of(8 * MIB), Source(4 * MIB)
    source.go_on.clear()
    pieces = cache.get_or_run(key(), source)
    await anext(pieces)
    await pieces.aclose()
    await until(lambda: not source.is_running and not cache.size)
    source.go_on.set()
    assert await whole(cache.get_or_run(key(), source)) == source.data


async def test_every_client_hears_of_a_failure_and_the_next_gets_a_new_try(cache_of):
    cache, source = cache_of(8 * MIB), Source(2 * MIB, failure=Unavailable("git died"))
    outcomes = await asyncio.gather(
        *(whole(cache.get_or_run(key(), source)) for _ in "ab"), return_exceptions=True
    )
    assert list(map(str, outcomes)) == ["git died"] * 2
    sound = Source(2 * MIB)
    assert await whole(cache.get_or_run(key(), sound)) == sound.data


async def test_the_least_recently_used_answer_makes_room(cache_of):
    cache, sources = cache_of(5 * MIB), [Source(2 * MIB) for _ in range(3)]
    for number in (0, 1, 0, 2, 0, 1):
        assert await whole(cache.get_or_run(key(number), sources[number])) == sources[number].data
        assert cache.size <= 5 * MIB
    assert [source.runs for source in sources] == [1, 2, 1]


@pytest.mark.parametrize("capacity", [0, 2 * MIB])
async def test_an_answer_that_does_not_fit_arrives_whole_at_the_pace_of_its_slowest_client(
    cache_of, capacity
):
    cache, source = cache_of(capacity), Source(9 * MIB)
    slow, received = cache.get_or_run(key(), source), b""
    quick = asyncio.create_task(whole(cache.get_or_run(key(), source)))
    async for piece in slow:
        received += read(piece)
        await asyncio.sleep(0.001)
        assert cache.size <= capacity
        assert source.sent <= max(len(received), capacity) + MIB
    assert received == await quick == source.data


async def test_a_reader_skips_to_any_byte_on_the_disk_or_in_memory(cache_of):
    cache, source = cache_of(8 * MIB), Source(2 * MIB)
    source.go_on.clear()
    with ExitStack() as stack:
        readers = [stack.enter_context(cache.reader(key(), source)) for _ in range(4)]
        await source.half_way.wait()
        offsets = [1, 600_000, 850_001, readers[0].response_size]
        for reader, offset in zip(readers, offsets, strict=True):
            reader.skip_to(offset)
        starts = [read(await anext(each.pieces())) for each in readers[:3]] + [b""]
        source.go_on.set()
        for reader, offset, start in zip(readers, offsets, starts, strict=True):
            assert start + await whole(reader.pieces()) == source.data[offset:]


async def test_a_copy_ends_where_the_answer_ceases_to_fit_and_its_client_gets_the_rest(cache_of):
    cache, source, copied = cache_of(2 * MIB), Source(6 * MIB), b""
    with cache.reader(key(), source) as waiting:
        with pytest.raises(Unavailable, match="not kept"):
            async for piece in cache.stored_part(waiting):
                copied += read(piece)
        assert MIB < len(copied) < 3 * MIB
        waiting.skip_to(len(copied))
        assert copied + await whole(waiting.pieces()) == source.data


async def test_a_client_goes_on_reading_an_answer_that_is_dropped(cache_of):
    cache, source = cache_of(8 * MIB), Source(4 * MIB)
    await whole(cache.get_or_run(key(), source))
    pieces = cache.get_or_run(key(), source)
    start = read(await anext(pieces))
    cache.forget_where(lambda _: True)
    assert start + await whole(pieces) == source.data
    assert cache.size == 0


async def test_a_stalled_client_is_left_behind_by_those_that_share_an_answer_that_does_not_fit(
    cache_of, monkeypatch
):
    monkeypatch.setattr(pack_cache, "STRAGGLER_TIMEOUT", 0.05)
    cache, source = cache_of(MIB), Source(4 * MIB)
    stalled, healthy = (
        cache.get_or_run(key(), source),
        asyncio.create_task(whole(cache.get_or_run(key(), source))),
    )
    await anext(stalled)
    assert await healthy == source.data
    with pytest.raises(Unavailable, match="too slow"):
        await anext(stalled)
