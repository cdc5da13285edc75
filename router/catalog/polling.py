"""The loop in which a router looks in the database for work that any router may claim."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from millpond.cluster.runtime.ticks import tick_or_wake
from millpond.router.catalog.database import CatalogUnavailable

log = structlog.get_logger()


async def poll(
    step: Callable[[], Awaitable[None]], interval: float, wake: asyncio.Event | None = None, *, on_bug: str
) -> None:
    """Run `step` at each tick of `interval` seconds, and whenever `wake` is set, until cancelled.

    It outlasts a database that is down. Any other error is logged as `on_bug`.
    """
    wake = wake or asyncio.Event()
    while True:
        wake.clear()
        try:
            with suppress(CatalogUnavailable):
                await step()
        except Exception:
            log.exception(on_bug)
        await tick_or_wake(interval, wake)
