"""Counts the requests in flight, so that a daemon can stop between them.

aiohttp's own graceful shutdown stops reading from clients, which would starve a push that is under way.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar

import structlog

log = structlog.get_logger()

_counting: ContextVar["InflightRequests"] = ContextVar("inflight")


class InflightRequests:
    """The number of requests being served. Once `draining` is set, it stays set."""

    def __init__(self) -> None:
        self.draining = False
        self.long_polls: set[asyncio.Timeout] = set()
        """The timeouts of the requests inside `until_draining`, which `drain` makes expire."""
        self._in_flight = 0
        self._idle = asyncio.Event()

    @contextmanager
    def counted(self) -> Iterator[None]:
        self._in_flight += 1
        token = _counting.set(self)
        try:
            yield
        finally:
            _counting.reset(token)
            self._in_flight -= 1
            if self.draining and not self._in_flight:
                self._idle.set()

    async def drain(self, grace: float) -> None:
        self.draining = True
        while self.long_polls:
            self.long_polls.pop().reschedule(0)
        if self._in_flight:
            log.info("waiting for requests in flight", requests=self._in_flight)
            with suppress(TimeoutError):
                async with asyncio.timeout(grace):
                    await self._idle.wait()


@asynccontextmanager
async def until_draining() -> AsyncIterator[None]:
    """For a counted request that only waits, as a long poll does. The block ends when the daemon drains."""
    inflight = _counting.get()
    try:
        async with asyncio.timeout(0 if inflight.draining else None) as scope:
            inflight.long_polls.add(scope)
            try:
                yield
            finally:
                inflight.long_polls.discard(scope)
    except TimeoutError:
        if not scope.expired():
            raise
