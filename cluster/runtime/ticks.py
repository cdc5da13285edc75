"""Lets a daemon's periodic tasks wake together. When it is idle, waking costs more than most of them."""

import asyncio
import time
from contextlib import suppress

TIMER_RESOLUTION = 0.001
"""uvloop rounds timers to this, so one can fire that much early."""


async def next_tick(interval: float) -> None:
    await asyncio.sleep(until_tick(interval))


async def tick_or_wake(interval: float, wake: asyncio.Event, at_least: float = 0) -> None:
    earliest = time.monotonic() + at_least
    with suppress(TimeoutError):
        async with asyncio.timeout(until_tick(interval)):
            await wake.wait()
    if (left := earliest - time.monotonic()) > 0:
        await asyncio.sleep(left)


def until_tick(interval: float) -> float:
    """The time until the clock has next passed a multiple of `interval`. It is never longer than that."""
    return min(interval - time.monotonic() % interval + TIMER_RESOLUTION, interval)
