"""Looks through the packs from another cluster for faults and for Git LFS pointers."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from millpond.cluster.state.records import File, ObjectFormat
from millpond.node.git.fsck import Fault
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.importing import faults, lfs_search, packing
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.pack_sets import ObjectIdSet, PackSet


@dataclass
class Scan:
    """What some packs hold."""

    faults: list[Fault] = field(default_factory=list)
    pointers: dict[bytes, Pointer] = field(default_factory=dict)
    """By the ids of their blobs."""

    @classmethod
    def of_all(cls, scans: Iterable["Scan"]) -> "Scan":
        whole = cls()
        for each in scans:
            whole.faults += each.faults
            whole.pointers |= each.pointers
        return whole


class PackScans:
    """Each pack is downloaded and scanned once in an import, although every member of a family has it."""

    def __init__(self) -> None:
        self._by_data: dict[File, Scan] = {}

    def of(self, scratch: Scratch, pack_set: PackSet, object_format: ObjectFormat) -> Scan:
        packs = pack_set.objects.packs
        if new := [pack for pack in packs if pack.data not in self._by_data]:
            view = packing.view_of(scratch, pack_set.only(new), object_format)
            found, pointers = faults.in_view(view), lfs_search.pointers_in(view)
            for pack in new:
                ids = ObjectIdSet(object_format, [pack_set.path(pack.index)] if found or pointers else [])
                self._by_data[pack.data] = Scan(
                    [each for each in found if each.object.encode() in ids],
                    {oid: pointer for oid, pointer in pointers.items() if oid in ids},
                )
        return Scan.of_all(self._by_data[pack.data] for pack in packs)
