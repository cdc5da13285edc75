"""Counts the requests in flight, so that a daemon can stop between them.

aiohttp's own graceful shutdown stops reading from clients, which would starve a push that is under way.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog

log = structlog.get_logger()


class Traffic:
    def __init__(self) -> None:
        self.draining = False
        self._in_flight = 0
        self._idle = asyncio.Event()

    @contextmanager
    def counted(self) -> Iterator[None]:
        self._in_flight += 1
        try:
            yield
        finally:
            self._in_flight -= 1
            if self.draining and not self._in_flight:
                self._idle.set()

    async def drain(self, grace: float) -> None:
        self.draining = True
        if self._in_flight:
            log.info("waiting for requests in flight", requests=self._in_flight)
            with suppress(TimeoutError):
                async with asyncio.timeout(grace):
                    await self._idle.wait()
