"""Checks an LFS index from outside. Whether its objects are there is for `Intakes.send_lfs`."""

from collections.abc import Collection
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.records import LfsIndex
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex

_CLOCK_SKEW = 120
"""The seconds by which the clocks of a cluster may differ."""


def require_sound(index: LfsIndex, path: Path, blocked: Collection[str], now: float) -> None:
    """It blocks."""
    name, purged = f"LFS index {index.file.digest}", frozenset(blocked)
    objects, size, oldest = 0, 0, None
    try:
        for row in lfs_index.read(path, index.file.digest):
            if (oid := row.oid.hex()) in purged:
                raise InvalidRequest(
                    f"LFS object {oid} has been purged from this repository or one that it was related to, "
                    "and cannot be stored again"
                )
            if row.date > now + _CLOCK_SKEW:
                raise InvalidRequest(f"{name} dates object {oid} in the future; check the clocks")
            objects, size = objects + 1, size + row.size
            oldest = row.date if oldest is None else min(oldest, row.date)
    except BadIndex as error:
        raise InvalidRequest(f"{name} is refused: {error}") from None
    if not (0 <= index.objects <= objects and 0 <= index.size <= size and index.oldest == oldest):
        raise InvalidRequest(
            f"{name} is not as it is listed: it has {objects:,} objects of {size:,} bytes, "
            f"and its oldest date is {oldest}"
        )
