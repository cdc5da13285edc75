"""The patterns of push rules, compiled for RE2, whose time is linear in the text. Pure."""

import re
from functools import lru_cache
from typing import Protocol, cast

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import cited

_MAX_INSTRUCTIONS = 5000
"""RE2's worst case takes this many steps for each byte."""
_WILDCARDS = {b"**/": b"(?:.*/)?", b"**": b".*", b"*": b"[^/]*", b"?": rb"[^/\x80-\xbf][\x80-\xbf]*"}


class Pattern(Protocol):
    def search(self, text: bytes) -> object | None: ...


@lru_cache(maxsize=256)
def expression(text: str) -> Pattern:
    """For UTF-8."""
    return _compile(text, text.encode(), is_utf8=True)


@lru_cache(maxsize=256)
def paths(globs: tuple[str, ...]) -> Pattern:
    """Finds a path that one of the globs covers, as a line of .gitignore would. It need not be UTF-8."""
    return _compile(", ".join(globs), b"(?s)" + b"|".join(map(_translated, globs)), is_utf8=False)


def _translated(glob: str) -> bytes:
    text = glob.encode()
    if not (inner := text.strip(b"/")) or text.startswith(b"!") or set(text) & set(b"[\\"):
        raise InvalidRequest(
            f"{cited(text)} is not a path such as *.pem or /config/secrets/: "
            "the only special characters are *, ** and ?"
        )
    parts = re.findall(rb"\*\*/|\*\*|.", inner, re.DOTALL)
    body = b"".join(_WILDCARDS.get(each) or b"\\x%02x" % each[0] for each in parts)
    start = b"^" if b"/" in text.rstrip(b"/") else b"(?:^|/)"
    return start + body + (b"/" if text.endswith(b"/") else b"(?:/|$)")


def _compile(shown: str, source: bytes, *, is_utf8: bool) -> Pattern:
    # It takes some MiB, and most daemons never meet a rule.
    import re2

    options = re2.Options()
    options.log_errors, options.never_capture = False, True
    options.encoding = options.Encoding.UTF8 if is_utf8 else options.Encoding.LATIN1
    try:
        compiled = re2.compile(source, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise InvalidRequest(f"{cited(shown.encode())} is not a pattern in RE2's syntax: {cause}") from None
    if compiled.programsize > _MAX_INSTRUCTIONS:
        raise InvalidRequest(f"{cited(shown.encode())} is too large a pattern; shorten it, or repeat less")
    return cast(Pattern, compiled)
