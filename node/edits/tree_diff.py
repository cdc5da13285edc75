"""What two commits have each changed since they parted, told from trees alone.

That says which blobs git may read to merge them, so that a partial repository can load them in batches.
It also says what the merge would cost. A few small trees can spell out billions of paths, and both
`merge-tree` and `diff-tree` hold all that they come to in memory, so the trees are walked here first.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from math import comb
from typing import NamedTuple

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import Conflict, TooLarge
from millpond.cluster.git.refnames import cited
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import attributes
from millpond.node.edits.catfile import CatFile
from millpond.node.edits.merge_repository import ADVICE, MergeRepository
from millpond.node.edits.trees import ROOT, Folder, TreeEntry, parse, unmergeable_fault

_MAX_PATHS = 500_000
_MAX_BYTES = 64 * 1024 * 1024
_MAX_DEPTH = 1000
_TOO_WIDE = (
    f"the folders that this merge changes have over {_MAX_PATHS:,} entries, "
    f"{in_units(_MAX_BYTES)} or {_MAX_DEPTH:,} levels; {ADVICE}"
)
_MAX_WALKS, _MAX_PATHS_IN_ALL = 1000, 10 * _MAX_PATHS
_TOO_TANGLED = f"the two sides have too many merge bases; {ADVICE}"

Level = dict[bytes, tuple[bytes | None, ...]]
"""By folder, its tree in the base, on our side and on theirs."""


class Difference(NamedTuple):
    """The blobs at one path. None where there is none."""

    old: bytes | None
    new: bytes | None
    old_mode: bytes
    new_mode: bytes


class _Walk:
    """Enters each folder that is not the same in a base and on both sides, as git may."""

    def __init__(self, id_bytes: int) -> None:
        self.sides: tuple[dict[bytes, Difference], ...] = ({}, {})
        self.attributes: dict[bytes, bytes] = {}
        self.paths = self._bytes = 0
        self._id_bytes = id_bytes

    def descend(self, level: Level, stored: Mapping[bytes, bytes]) -> Level:
        below: Level = {}
        for folder, trees in level.items():
            for tree in set(filter(None, trees)):
                if fault := unmergeable_fault(stored[tree], self._id_bytes):
                    where = f"the folder {cited(folder)}" if folder else "the top folder"
                    raise Conflict(f"on a side of this merge or in its base, {where} {fault}; {ADVICE}")
            versions: list[Folder] = [parse(stored[each], self._id_bytes) if each else {} for each in trees]
            if blob := attributes.file_in(folder, versions[1]):
                self.attributes[folder] = blob
            for name in {name for each in versions for name in each}:
                self.paths = self.paths + 1
                self._bytes = self._bytes + len(folder) + len(name)
                if self.paths > _MAX_PATHS or self._bytes > _MAX_BYTES:
                    raise TooLarge(_TOO_WIDE)
                entries = [each.get(name) for each in versions]
                if not entries[0] == entries[1] == entries[2]:
                    self._note(folder + b"/" + name if folder else name, entries, below)
        return below

    def _note(self, path: bytes, entries: list[TreeEntry | None], below: Level) -> None:
        trees = tuple(each.oid if each and not each.kind else None for each in entries)
        if any(trees):
            below[path] = trees
        old, *files = (each if each and each.kind not in (None, "submodule") else None for each in entries)
        for side, new in zip(self.sides, files, strict=True):
            if new != old:
                side[path] = Difference(
                    old.oid if old else None,
                    new.oid if new else None,
                    old.mode if old else b"",
                    new.mode if new else b"",
                )


@dataclass
class TreeDiffs:
    """What the two sides have changed, summed over all their merge bases."""

    attributes: dict[bytes, bytes] = field(default_factory=dict)
    """The blobs of our .gitattributes, by folder, that can bear on a changed path."""
    overlaps: bool = False
    """Some path was changed by both. Otherwise no two versions of a file are merged."""
    contested: set[bytes] = field(default_factory=set)
    """The blobs of paths that the two sides have changed differently."""
    rename_candidates: list[set[bytes]] = field(default_factory=list)
    """For each side, the blobs that it has added or deleted. Git compares them only if a rename matters."""
    blobs: set[bytes] = field(default_factory=set)
    """All that a merge could read."""
    sides: tuple[Mapping[bytes, Difference], ...] = ()
    """What we and they have changed since the first merge base, by path."""

    def add(self, ours: Mapping[bytes, Difference], theirs: Mapping[bytes, Difference]) -> None:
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

    def batches(self) -> Iterator[set[bytes]]:
        """The blobs to load after the contested ones, if git turns out to need them. The widest is last."""
        yield from self.rename_candidates
        yield self.blobs


async def diff_from_merge_bases(repository: MergeRepository, ours: bytes, theirs: bytes) -> TreeDiffs:
    """Where there are several merge bases git first merges those, so their differences count too."""
    found = TreeDiffs()
    pairs = [(ours, theirs)]
    walks = 0
    paths = 0
    for one, other in pairs:
        bases = await repository.merge_bases(one, other)
        if comb(len(bases), 2) > _MAX_WALKS:
            raise TooLarge(_TOO_TANGLED)
        for base in bases or [b""]:
            walk = await _walk(repository, base, one, other)
            walks, paths = walks + 1, paths + walk.paths
            if walks > _MAX_WALKS or paths > _MAX_PATHS_IN_ALL:
                raise TooLarge(_TOO_TANGLED)
            await blocking(found.add, *walk.sides)
            found.sides = found.sides or walk.sides
            if one == ours:
                found.attributes |= walk.attributes
        pairs += set(combinations(sorted(bases), 2)).difference(pairs)
    return found


async def _walk(repository: MergeRepository, base: bytes, ours: bytes, theirs: bytes) -> _Walk:
    walk = _Walk(len(ours) // 2)
    level: Level = {ROOT: tuple(each + b"^{tree}" if each else None for each in (base, ours, theirs))}
    async with CatFile.open(repository.git, repository.path, _MAX_BYTES, _TOO_WIDE) as reader:
        for _ in range(_MAX_DEPTH):
            names = await blocking(_trees_in, level)
            stored = dict(zip(names, await reader.read(names), strict=True))
            if not (level := await blocking(walk.descend, level, stored)):
                return walk
    raise TooLarge(_TOO_WIDE)


def _trees_in(level: Level) -> list[bytes]:
    return list({tree for trees in level.values() for tree in trees if tree})
