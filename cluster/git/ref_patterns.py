"""Patterns of refs, as in `protected_refs`, `hidden_refs` and a token's `refs`. Pure."""

from collections.abc import Sequence
from functools import lru_cache

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import BRANCHES, MAX_NAME, TAGS, fault_in, printable


def parse_patterns(patterns: Sequence[str]) -> tuple[str, ...]:
    """`*` stands for any characters. A pattern that does not begin with `refs/` matches branches and tags."""
    for pattern in patterns:
        text = pattern.encode(errors="surrogatepass")
        full = text if text.startswith(b"refs/") else BRANCHES + text
        # A star may stand for the slash that a full name needs.
        if fault := fault_in(full.replace(b"*", b"x/x")):
            raise InvalidRequest(
                f"'{printable(text)}' is not a pattern such as refs/heads/release/*: {fault}"
            )
    return tuple(dict.fromkeys(patterns))


def matches(patterns: tuple[str, ...], name: bytes) -> bool:
    """A name that is too long for a ref matches nothing. Another check refuses it."""
    if not patterns or len(name) > MAX_NAME:
        return False
    names, prefixes, globs = _prepared(patterns)
    return name in names or (name.startswith(prefixes) and any(_fits(each, name) for each in globs))


def not_covered_by(patterns: tuple[str, ...], others: Sequence[str]) -> list[str]:
    """The other patterns, less those that `patterns` would match if they were names."""
    return [each for each in others if not any(matches(patterns, name) for name in _in_full(each))]


def _in_full(pattern: str) -> list[bytes]:
    prefixes = [b""] if pattern.startswith("refs/") else [BRANCHES, TAGS]
    return [prefix + pattern.encode(errors="surrogatepass") for prefix in prefixes]


@lru_cache(maxsize=256)
def _prepared(patterns: tuple[str, ...]) -> tuple[set[bytes], tuple[bytes, ...], list[list[bytes]]]:
    """The patterns without a star, the prefixes of those with one, and the latter split at their stars."""
    full = [name for each in patterns for name in _in_full(each)]
    globs = [each.split(b"*") for each in full if b"*" in each]
    return {each for each in full if b"*" not in each}, tuple(each[0] for each in globs), globs


def _fits(parts: list[bytes], name: bytes) -> bool:
    # A regular expression could take seconds to compile and to run, and would hold the GIL meanwhile.
    at, end = len(parts[0]), len(name) - len(parts[-1])
    if at > end or not name.startswith(parts[0]) or not name.endswith(parts[-1]):
        return False
    for part in parts[1:-1]:
        if (at := name.find(part, at, end)) < 0:
            return False
        at += len(part)
    return True
