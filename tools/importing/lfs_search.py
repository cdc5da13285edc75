"""Finds the Git LFS pointers in a scratch repository. Each search returns them by the ids of their blobs."""

from collections.abc import Iterable

from millpond.node.git import lfs_pointers
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.importing.git import View


def pointers_in(view: View) -> dict[bytes, Pointer]:
    """Whether or not a ref reaches them."""
    return _among(view, "--batch-all-objects", "--unordered")


def pointers_reached(view: View, tips: Iterable[bytes]) -> dict[bytes, Pointer]:
    with view.stream("rev-list", "--objects", "--no-object-names", "--stdin", stdin=tips) as listing:
        return _among(view, oids=(line.rstrip() for line in listing))


def _among(view: View, *options: str, oids: Iterable[bytes] = ()) -> dict[bytes, Pointer]:
    with view.stream("cat-file", "--batch-check", "--buffer", *options, stdin=oids) as listing:
        candidates = list(lfs_pointers.candidates(listing))
    if not candidates:
        return {}
    with view.stream("cat-file", "--batch", "--buffer", stdin=candidates) as batch:
        return dict(lfs_pointers.pointers_in(batch))
