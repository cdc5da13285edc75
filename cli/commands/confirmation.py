"""Asks for confirmation before something that cannot be undone."""

import sys

from millpond.cluster.errors import InvalidRequest, MillpondError
from millpond.tools.formatting import printable


def confirm(question: str, otherwise: str) -> None:
    if not (sys.stdin and sys.stdin.isatty()):
        raise InvalidRequest("there is no terminal on which to ask for confirmation; give --yes")
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise MillpondError(otherwise)
