"""Checks all the packs of a small repository in this process, as those of small pushes are checked."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.small_packs.check import MAX_OBJECT, MAX_PACK, check
from millpond.node.git.small_packs.encoding import COMMIT, Object, write_pack
from millpond.node.git.small_packs.hashing import NeedsGit

_MAX_PACKS = 16
_BUDGET = 1024 * 1024


class _Earlier:
    """The objects of the packs that have passed. They refer to no object outside themselves."""

    def __init__(self) -> None:
        self.objects: dict[bytes, Object] = {}

    def read(self, oid: bytes) -> Object:
        if oid not in self.objects:
            raise NeedsGit("an object is in no earlier pack")
        return self.objects[oid]

    def kind_of(self, oid: bytes) -> int:
        return self.read(oid).kind


def is_small(packs: Sequence[Pack]) -> bool:
    return len(packs) <= _MAX_PACKS and all(
        pack.data.size <= MAX_PACK and not (pack.promisor or pack.bitmap) for pack in packs
    )


def commits_in(
    packs: Sequence[Pack], paths: Mapping[File, Path], object_format: ObjectFormat
) -> set[bytes] | None:
    """Their ids in hex, or None if git must check the packs. It blocks."""
    earlier = _Earlier()
    try:
        for pack in packs:
            checked = check(paths[pack.data].read_bytes(), object_format, earlier, (), MAX_OBJECT, _BUDGET)
            # Writing the pack again shows that it is not thin, and that its name and index are its own.
            again = write_pack(checked.entries, object_format).pack
            if (again.name, again.data, again.index) != (pack.name, pack.data, pack.index):
                return None
            earlier.objects |= checked.objects
    except NeedsGit:
        return None
    return {oid.hex().encode() for oid, found in earlier.objects.items() if found.kind == COMMIT}
