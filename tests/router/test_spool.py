import asyncio
import os

import psutil
import pytest

from millpond.cluster.errors import InvalidRequest, Unavailable
from millpond.router.git.spool import MEMORY_LIMIT, Spool


class Source:
    exhausted = False

    def __init__(self, *pieces):
        self.pieces = asyncio.Queue()
        self.add(*pieces)

    def add(self, *pieces):
        for piece in pieces:
            self.pieces.put_nowait(piece)

    async def read(self):
        piece = await self.pieces.get()
        if isinstance(piece, Exception):
            raise piece
        return piece


async def whole(spool):
    return b"".join([chunk async for chunk in spool.chunks()])


def open_in(folder):
    links = (f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd"))  # noqa: PTH208
    return [link for link in links if os.path.realpath(link).startswith(f"{folder}/")]


def random_pieces(count):
    return [os.urandom(MEMORY_LIMIT // 3) for _ in range(count)]


async def test_it_takes_no_more_than_its_reader_has(tmp_path):
    source = Source(b"one", b"two", b"three")
    with Spool(source, tmp_path) as spool:
        assert await anext(spool.chunks()) == b"one"
        assert source.pieces.qsize() == 2


async def test_a_small_body_never_needs_the_disk(tmp_path):
    with Spool(Source(b"one", b"two", b""), tmp_path / "missing") as spool:
        assert await whole(spool) == spool.body() == b"onetwo"


@pytest.mark.skipif(not psutil.LINUX, reason="it looks at /proc")
async def test_a_large_body_goes_to_a_nameless_file_that_is_closed_afterwards(tmp_path):
    pieces = random_pieces(20)
    with Spool(Source(*pieces, b""), tmp_path) as spool:
        assert await whole(spool) == await whole(spool) == b"".join(pieces)
        assert len(open_in(tmp_path)) == 1
        assert list(tmp_path.iterdir()) == []
    async with asyncio.timeout(60):
        while open_in(tmp_path):
            await asyncio.sleep(0.01)


async def test_readers_that_are_cancelled_at_any_point_lose_nothing(tmp_path):
    pieces, source = random_pieces(40), Source()
    with Spool(source, tmp_path) as spool:
        for turns, piece in enumerate(pieces):
            source.add(piece)
            reader = asyncio.create_task(spool.fill(float("inf")))
            for _ in range(turns % 5):
                await asyncio.sleep(0)
            reader.cancel()
        source.add(b"")
        assert await whole(spool) == b"".join(pieces)


async def test_a_body_that_is_cut_off_never_passes_for_whole(tmp_path):
    with Spool(Source(b"start", InvalidRequest("cut off"), b""), tmp_path) as spool:
        for _ in range(2):
            with pytest.raises(InvalidRequest, match="cut off"):
                await whole(spool)
        assert await anext(spool.chunks()) == b"start"


async def test_a_disk_fault_is_named(tmp_path):
    spool = Spool(Source(*random_pieces(9), b""), tmp_path / "missing")
    with spool, pytest.raises(Unavailable, match="cannot spool the request: No such file"):
        await whole(spool)
