"""Which refs a repository's `protected_refs` cover. Pure."""

import fnmatch
import re
from collections.abc import Sequence
from functools import lru_cache

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import BRANCHES, TAGS, fault_in, printable


def parse_patterns(patterns: Sequence[str]) -> tuple[str, ...]:
    """`*` stands for any characters. One that does not begin with `refs/` is of branches and tags."""
    for pattern in patterns:
        text = pattern.encode(errors="surrogatepass")
        full = text if text.startswith(b"refs/") else BRANCHES + text
        # A star may stand for the slash that a full name needs.
        if fault := fault_in(full.replace(b"*", b"x/x")):
            raise InvalidRequest(
                f"'{printable(text)}' is not a pattern such as refs/heads/release/*: {fault}"
            )
    return tuple(dict.fromkeys(patterns))


def is_protected(patterns: tuple[str, ...], name: bytes) -> bool:
    return bool(patterns) and _expression(patterns).match(name.decode(errors="surrogateescape")) is not None


@lru_cache(maxsize=256)
def _expression(patterns: tuple[str, ...]) -> re.Pattern[str]:
    # These never backtrack, and a ref's name has none of fnmatch's other special characters.
    kinds = BRANCHES.decode(), TAGS.decode()
    full = (prefix + each for each in patterns for prefix in ([""] if each.startswith("refs/") else kinds))
    return re.compile("|".join(map(fnmatch.translate, full)))
