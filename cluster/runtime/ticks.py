"""Lets a daemon's periodic tasks wake together. When it is idle, waking costs more than most of them."""

import asyncio
import time


async def next_tick(interval: float) -> None:
    await asyncio.sleep(until_tick(interval))


def until_tick(interval: float) -> float:
    """The time until the clock is next at a multiple of `interval`, but at least a fifth of it."""
    wait = interval - time.monotonic() % interval
    return wait if wait >= interval / 5 else wait + interval
