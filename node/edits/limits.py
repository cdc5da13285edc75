"""The time and memory that a merge may use, and the bytes that it may copy from another repository."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import TooLarge
from millpond.cluster.rpc.messages import GitRequest
from millpond.node.edits.merge_repository import ADVICE
from millpond.node.git.command import GitFailed
from millpond.node.writes.api_writes import nothing_changed_message

MEMORY = 1024**3
"""For each process of a trial merge, which any reader may ask for, and for one that compares patches."""


@asynccontextmanager
async def within(route: GitRequest, timeout: float, setting: str = "merge_timeout") -> AsyncIterator[None]:
    """The timeout cancels the block, which kills its git."""
    try:
        async with asyncio.timeout(timeout):
            yield
    except TimeoutError:
        raise _too_much(route, f"{timeout:g} s ({setting})") from None
    except GitFailed as failure:
        if not failure.is_out_of_memory:
            raise
        raise _too_much(route, "the memory that git may use") from None


async def within_push_size(route: GitRequest, pack: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    size, limit = 0, route.limits.max_push_size
    async for chunk in pack:
        if (size := size + len(chunk)) > limit:
            cause = f"the objects to copy are larger than the limit of {in_units(limit)} (max_push_size)"
            raise TooLarge(nothing_changed_message(route, [cause]))
        yield chunk


def _too_much(route: GitRequest, limit: str) -> TooLarge:
    return TooLarge(nothing_changed_message(route, [f"this takes more than {limit}; {ADVICE}"]))
