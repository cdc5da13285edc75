"""Reads stored objects whole, through one git process and up to a total size."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from millpond.cluster.errors import TooLarge
from millpond.node.git.command import Git, Unreadable


class CatFile:
    """Ask only for what a stored object or a ref points at. If that is missing, the replica is damaged."""

    def __init__(
        self, queries: asyncio.Queue[bytes], output: AsyncIterator[bytes], room: int, refusal: str
    ) -> None:
        self._queries = queries
        self._output = output
        self._room = room
        self._refusal = refusal
        self._buffer = bytearray()

    @classmethod
    @asynccontextmanager
    async def open(cls, git: Git, repository: Path, room: int, refusal: str) -> AsyncIterator["CatFile"]:
        """Once it has read `room` bytes, it raises TooLarge with the `refusal`."""
        queries: asyncio.Queue[bytes] = asyncio.Queue()

        async def lines() -> AsyncIterator[bytes]:
            while True:
                yield await queries.get()

        async with git.stream(repository, "cat-file", "--batch", stdin=lines()) as output:
            yield cls(queries, output, room, refusal)

    async def read(self, names: Sequence[bytes]) -> list[bytes]:
        self._queries.put_nowait(b"\n".join([*names, b""]))
        return [await self._next() for _ in names]

    async def _next(self) -> bytes:
        while (start := self._buffer.find(b"\n") + 1) == 0:
            self._buffer += await anext(self._output)
        name, *_, size = self._buffer[:start].split()
        if not size.isdigit():
            raise Unreadable(name.decode())
        self._room -= int(size)
        if self._room < 0:
            raise TooLarge(self._refusal)
        end = start + int(size)
        while len(self._buffer) <= end:
            self._buffer += await anext(self._output)
        data = bytes(self._buffer[start:end])
        del self._buffer[: end + 1]
        return data
