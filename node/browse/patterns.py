"""Has git look for a caller's text, in files or in commits."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.browse import Matching
from millpond.node.git.command import GitFailed

_BAD_PATTERN = re.compile(r"(?:-e option|command line|header), '")


def options(matching: Matching) -> list[str]:
    return [
        "--extended-regexp" if matching.is_regex else "--fixed-strings",
        *(["-i"] * matching.ignores_case),
    ]


def environment(matching: Matching, patterns: Iterable[bytes]) -> dict[str, str]:
    """In the C locale git knows the case of ASCII letters alone, and takes `[éè]` for four bytes."""
    joined = b"\n".join(patterns)
    is_utf8 = joined.decode(errors="ignore").encode() == joined
    return {"LC_ALL": "C.UTF-8"} if matching != Matching() and is_utf8 and not joined.isascii() else {}


@contextmanager
def refusing_bad(patterns: Iterable[bytes]) -> Iterator[None]:
    """Git's message quotes the pattern, which must not be taken for a sign of damage."""
    try:
        yield
    except GitFailed as failure:
        if not _BAD_PATTERN.match(failure.cause):
            raise
        why = failure.cause.rpartition("': ")[2]
        raise InvalidRequest(
            f"bad regular expression in {' or '.join(map(cited, patterns))}: {why}"
        ) from None
