"""What two commits have each changed since they parted, told from trees alone.

That says which blobs git may read to merge them, so that a partial repository can load them in batches.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from millpond.cluster.threads import blocking
from millpond.node.edits.workshop import Workshop

_RAW = re.compile(rb":([0-7]+) ([0-7]+) ([0-9a-f]+) ([0-9a-f]+) [A-Z]\0([^\0]+)\0")
_NO_BLOB = (b"000000", b"160000")


class Difference(NamedTuple):
    """The blobs at one path. None where there is none."""

    old: bytes | None
    new: bytes | None
    new_mode: bytes


Differences = dict[bytes, Difference]


@dataclass
class Divergence:
    paths: set[bytes] = field(default_factory=set)
    """All that either side has changed."""
    overlaps: bool = False
    """Some path was changed by both. Otherwise no two versions of a file are merged."""
    contested: set[bytes] = field(default_factory=set)
    """The blobs of paths that the two sides have changed differently."""
    rename_candidates: list[set[bytes]] = field(default_factory=list)
    """For each side, the blobs that it has added or deleted. Git compares them only if a rename matters."""
    blobs: set[bytes] = field(default_factory=set)
    """All that a merge could read."""

    def add(self, ours: Differences, theirs: Differences) -> None:
        self.overlaps |= not ours.keys().isdisjoint(theirs)
        for path, one in ours.items():
            if (other := theirs.get(path)) and one.new != other.new:
                self.contested.update(filter(None, (one.old, one.new, other.new)))
        for side in (ours, theirs):
            added = {each.new for each in side.values() if each.new and not each.old}
            deleted = {each.old for each in side.values() if each.old and not each.new}
            # An exact rename is found by its id.
            self.rename_candidates.append(added ^ deleted)
            self.blobs.update(oid for each in side.values() for oid in (each.old, each.new) if oid)
            self.paths.update(side)

    def batches(self) -> Iterator[set[bytes]]:
        """Beyond the contested ones, with the widest last."""
        yield from self.rename_candidates
        yield self.blobs


async def divergence_of(shop: Workshop, ours: bytes, theirs: bytes) -> Divergence:
    """Where there are several merge bases git first merges those, so their divergence counts too."""
    found, pairs = Divergence(), [(ours, theirs)]
    for one, other in pairs:
        bases = await shop.merge_bases(one, other)
        for base in bases or [shop.empty_tree]:
            sides = await differences(shop, base, one), await differences(shop, base, other)
            await blocking(found.add, *sides)
        pairs += set(combinations(sorted(bases), 2)).difference(pairs)
    return found


async def differences(shop: Workshop, old: bytes, new: bytes, *pathspecs: str) -> Differences:
    said = await shop.run("diff-tree", "-r", "-z", "--no-renames", old, new, "--", *pathspecs)
    return await blocking(_parse, said)


def _parse(said: bytes) -> Differences:
    return {
        path: Difference(None if before in _NO_BLOB else old, None if after in _NO_BLOB else new, after)
        for before, after, old, new, path in (each.groups() for each in _RAW.finditer(said))
    }
