"""Lets the work in hand finish when a node is told to stop."""

import asyncio
from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler


class InFlight:
    """Counts the requests to some routes. Once draining, it turns new ones away to the other members."""

    def __init__(self, *paths: str) -> None:
        self._paths, self._count, self._draining = paths, 0, False
        self._idle = asyncio.Event()

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in self._paths:
            return await handler(request)
        if self._draining:
            raise web.HTTPServiceUnavailable
        self._count += 1
        try:
            return await handler(request)
        finally:
            self._count -= 1
            if self._draining and not self._count:
                self._idle.set()

    async def drain(self, patience: float) -> None:
        self._draining = True
        if self._count:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    await self._idle.wait()
