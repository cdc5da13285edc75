"""Checks all the packs of a small repository in this process, as those of small pushes are checked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.small_packs.check import MAX_OBJECT, MAX_PACK, check
from millpond.node.git.small_packs.encoding import COMMIT, Object, OverBudget, write_pack
from millpond.node.git.small_packs.hashing import NeedsGit

_MAX_PACKS = 16
_MAX_BYTES_ON_LOOP = 16 * 1024
_BUDGET_ON_LOOP, _BUDGET_IN_THREAD = 64 * 1024, 1024 * 1024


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


async def commits_in(
    packs: Sequence[Pack], paths: Mapping[File, Path], object_format: ObjectFormat
) -> set[bytes] | None:
    """Their ids in hex, or None if git must check the packs."""
    try:
        if sum(pack.data.size for pack in packs) <= _MAX_BYTES_ON_LOOP:
            with suppress(OverBudget):
                return _check_all(packs, paths, object_format, _BUDGET_ON_LOOP // max(1, len(packs)))
        return await blocking(_check_all, packs, paths, object_format, _BUDGET_IN_THREAD)
    except NeedsGit:
        return None


def _check_all(
    packs: Sequence[Pack], paths: Mapping[File, Path], object_format: ObjectFormat, budget: int
) -> set[bytes]:
    earlier = _Earlier()
    for pack in packs:
        checked = check(paths[pack.data].read_bytes(), object_format, earlier, (), MAX_OBJECT, budget)
        # Writing the pack again shows that it is not thin, and that its name and index are its own.
        again = write_pack(checked.entries, object_format).pack
        if (again.name, again.data, again.index) != (pack.name, pack.data, pack.index):
            raise NeedsGit("the pack or its index is written in another way")
        earlier.objects |= checked.objects
    return {oid.hex().encode() for oid, found in earlier.objects.items() if found.kind == COMMIT}
