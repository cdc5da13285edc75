"""Counts the requests in flight, so that a router can stop between them.

aiohttp's own graceful shutdown stops reading from clients, which would starve a push that is under way.
"""

import asyncio
from contextlib import suppress

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

log = structlog.get_logger()


class Traffic:
    def __init__(self) -> None:
        self.draining = False
        self._in_flight = 0
        self._idle = asyncio.Event()

    @web.middleware
    async def count(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._in_flight += 1
        try:
            response = await handler(request)
            if self.draining:
                response.force_close()
            return response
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
