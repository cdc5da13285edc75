"""The time and memory that a read may use, and the refusals that every replica would give alike."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import Conflict, MillpondError, TooLarge
from millpond.node.git.command import GitFailed

MEMORY = 1024**3
"""The limit for each process. A few small trees can spell out billions of paths."""

MAX_LOADS = 30
"""How often one read of a partial repository may ask the origin."""

_FAULTY_TREE = re.compile(r"invalid path '|pathspec '|failed to unpack tree object")


@asynccontextmanager
async def within(timeout: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(timeout):
            yield
    except TimeoutError:
        raise _too_much(f"{timeout:g} s (browse_timeout)") from None


def out_of_memory() -> TooLarge:
    return _too_much(f"{in_units(MEMORY)} of memory")


def too_many_loads() -> TooLarge:
    return TooLarge(
        f"this answer takes over {MAX_LOADS} requests to the origin; what they loaded stays, so ask again"
    )


def path_too_long_for_zip() -> TooLarge:
    return TooLarge("a zip cannot have a path of over 65,535 bytes; ask for tar.gz")


def refusal_for(failure: GitFailed) -> MillpondError | None:
    """None unless git failed because of the repository's contents."""
    # A git that has no limit on the depth runs out of stack instead.
    if "exceeded maximum allowed tree depth" in failure.cause or failure.crashed:
        return TooLarge("this answer has folders that are nested too deeply for git; read them with `tree`")
    if "path too long (" in failure.cause:
        return path_too_long_for_zip()
    if "no valid working-tree-encodings" in failure.cause:
        return Conflict(
            "git cannot make this archive: a .gitattributes has working-tree-encoding with no value"
        )
    if _FAULTY_TREE.search(failure.cause) and not failure.suggests_damage:
        return Conflict(f"git cannot make this archive, since a tree has a fault: {failure.cause}")
    return out_of_memory() if failure.is_out_of_memory else None


def _too_much(limit: str) -> TooLarge:
    return TooLarge(f"this answer takes more than {limit}; ask for less, or read it in a clone")
