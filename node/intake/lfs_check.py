"""Checks LFS indexes from outside, but not their objects: `Intakes.send_lfs` does. The functions block."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc.signing import CLOCK_TOLERANCE
from millpond.cluster.state.records import File, LfsIndex
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex, NewIndex, Row


def require_sound(index: LfsIndex, path: Path, blocked: Collection[str], now: float) -> None:
    name, purged = f"LFS index {index.file.digest}", frozenset(blocked)
    objects, size, oldest = 0, 0, None
    for row in _rows(index, path):
        if (oid := row.oid.hex()) in purged:
            raise InvalidRequest(
                f"LFS object {oid} has been purged from this repository or one that it was related to, "
                "and cannot be stored again"
            )
        if row.date > now + CLOCK_TOLERANCE:
            raise InvalidRequest(f"{name} dates object {oid} in the future; check the clocks")
        objects, size = objects + 1, size + row.size
        oldest = row.date if oldest is None else min(oldest, row.date)
    if not (0 <= index.objects <= objects and 0 <= index.size <= size and index.oldest == oldest):
        raise InvalidRequest(
            f"{name} is not as it is listed: it has {objects:,} objects of {size:,} bytes, "
            f"and its oldest date is {oldest}"
        )


def not_among(
    indexes: Iterable[LfsIndex], paths: Mapping[File, Path], listed: Iterator[Row], blocked: Collection[str]
) -> NewIndex | None:
    """One index of the objects that are neither in `listed`, which is sorted, nor blocked."""
    purged = frozenset(blocked)

    def lacking() -> Iterator[Row]:
        other = next(listed, None)
        for row in lfs_index.merged([_rows(each, paths[each.file]) for each in indexes]):
            while other and other.oid < row.oid:
                other = next(listed, None)
            if not (other and other.oid == row.oid) and row.oid.hex() not in purged:
                yield row

    return lfs_index.build_sorted(lacking())


def _rows(index: LfsIndex, path: Path) -> Iterator[Row]:
    try:
        yield from lfs_index.read(path, index.file.digest)
    except BadIndex as error:
        raise InvalidRequest(f"LFS index {index.file.digest} is refused: {error}") from None
