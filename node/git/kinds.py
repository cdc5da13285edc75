"""Asks git what kind of object each id names."""

from collections.abc import Iterable
from pathlib import Path

from millpond.node.git.command import Git


async def kinds_of(git: Git, view: Path, oids: Iterable[bytes]) -> list[str | None]:
    """In the order of `oids`, with None for an object that the view lacks."""
    lines = b"".join(oid + b"\n" for oid in oids)
    output = await git.run(view, "cat-file", "--batch-check=%(objecttype)", "--buffer", stdin=lines)
    return [None if " " in kind else kind for kind in output.decode().splitlines()]
