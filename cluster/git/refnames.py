"""Which ref names can be stored: git-check-ref-format's rules, and the limits of a file system."""

import re

from millpond.cluster.errors import InvalidRequest

BRANCHES = b"refs/heads/"
TAGS = b"refs/tags/"

MAX_NAME = 2048
# A file name has 255 bytes, and stock git needs five of them for ".lock".
MAX_COMPONENT = 250

_FORBIDDEN = re.compile(rb"[\x00-\x20\x7f~^:?*\[\\]|\.\.|@\{|//|/\.|\.lock(?=/|\Z)|[/.]\Z")


def printable(name: bytes) -> str:
    text = name.decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def cited(name: bytes) -> str:
    """A user's name or path for a message: in quotes, and not too long."""
    return f"'{printable(name[:300])}'"


def fault_in(name: bytes) -> str | None:
    """Say what is wrong with a full ref name, if anything."""
    if not name.startswith(b"refs/") or name.count(b"/") < 2:
        return "a ref name must look like refs/<kind>/<name>"
    if found := _FORBIDDEN.search(name):
        where = "end with" if found.end() == len(name) else "contain"
        return f"a ref name may not {where} '{printable(found[0])}'"
    if len(name) > MAX_NAME:
        return f"a ref name may have at most {MAX_NAME} bytes"
    if len(name) > MAX_COMPONENT and max(map(len, name.split(b"/"))) > MAX_COMPONENT:
        return f"each part of a ref name may have at most {MAX_COMPONENT} bytes"
    return None


def branch_ref(branch: str) -> bytes:
    """The full name of a default branch given as `main` or as `refs/heads/main`."""
    short = branch.encode(errors="surrogatepass").removeprefix(BRANCHES)
    fault = "git reserves it" if short == b"HEAD" or short.startswith(b"-") else fault_in(BRANCHES + short)
    if fault:
        raise InvalidRequest(f"'{printable(short)}' cannot be the default branch: {fault}")
    return BRANCHES + short
