"""The conflicts of a merge with their three sides, from what `git merge-tree` lists."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, islice

from millpond.cluster.errors import Conflict
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.edits import BlobPlace, Conflicted, ConflictSide
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits.merge_output import MergeOutput
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.tree_diff import Difference
from millpond.node.edits.trees import TreeEntry
from millpond.node.git.ids import Ids

_MAX_CONFLICTS = 1000
_MAX_PATH_BYTES = 256 * 1024
_MAX_NAMED = 5
_BASE, _OURS, _THEIRS = range(3)

Stages = dict[bytes, dict[int, TreeEntry]]
"""By path in conflict, the entry of each side that has one."""


class HasConflicts(Conflict):
    """It never leaves the node: `report` becomes the response."""

    def __init__(self, report: Conflicted) -> None:
        super().__init__(report.message)
        self.report = report


async def describe(
    repository: MergeRepository,
    output: MergeOutput,
    commits: tuple[bytes, bytes],
    changes: Sequence[Mapping[bytes, Difference]],
    subject: str,
) -> Conflicted:
    """`commits` and `changes` are ours and theirs."""
    found, is_cut = await blocking(_parse, output.stages, commits), output.is_cut
    for new, old in output.collisions.items():
        found.setdefault(new, _stages_of_rename(old, new, *changes))
    sizes = accumulate(map(len, islice(found, _MAX_CONFLICTS)))
    stages = dict(islice(found.items(), sum(size <= _MAX_PATH_BYTES for size in sizes)))
    blobs = {each.oid for sides in stages.values() for each in sides.values() if each.kind != "submodule"}
    places, paths = await _places_of(repository, blobs), await blocking(_paths_of, blobs, *changes)

    def side(path: bytes, which: int) -> ConflictSide | None:
        if (entry := stages[path].get(which)) is None:
            return None
        # Git lists every side under the path in the result, also one that has the file under another name.
        own = paths.get((which, entry.oid), {})
        own_path = path if path in own else next(iter(own), path)
        return ConflictSide(own_path, entry.kind or "file", entry.oid, places.get(entry.oid))

    sides = {path: (side(path, _BASE), side(path, _OURS), side(path, _THEIRS)) for path in stages}
    # A side's own path may be far longer than the conflict's.
    names = ({path, *(each.path for each in three if each)} for path, three in sides.items())
    kept = sum(size <= _MAX_PATH_BYTES for size in accumulate(sum(map(len, each)) for each in names))
    return Conflicted(
        _message(subject, list(found), is_cut=is_cut),
        tuple(sides)[:kept],
        is_cut or kept < len(found),
        tuple(sides.values())[:kept],
    )


def _parse(lines: Sequence[bytes], commits: tuple[bytes, bytes]) -> Stages:
    # A file that is in a folder's way is listed under the name that git would move it to.
    aside = re.compile(rb"~(?:%b|%b)(?:_[0-9]+)?\Z" % commits)
    stages: Stages = {}
    for line in lines:
        facts, _, path = line.partition(b"\t")
        mode, oid, stage = facts.split()
        stages.setdefault(aside.sub(b"", path), {})[int(stage) - 1] = TreeEntry(mode, oid)
    return stages


def _stages_of_rename(
    old: bytes, new: bytes, ours: Mapping[bytes, Difference], theirs: Mapping[bytes, Difference]
) -> dict[int, TreeEntry]:
    """The versions of a file that both sides have edited, and one has moved from `old` to `new`."""
    stages = {}
    for which, side in ((_OURS, ours), (_THEIRS, theirs)):
        before = side.get(old)
        if before and before.old:
            stages[_BASE] = TreeEntry(before.old_mode, before.old)
        after = before if before and before.new else side.get(new)
        if after and after.new:
            stages[which] = TreeEntry(after.new_mode, after.new)
    return stages


def _paths_of(
    blobs: set[bytes], ours: Mapping[bytes, Difference], theirs: Mapping[bytes, Difference]
) -> dict[tuple[int, bytes], dict[bytes, None]]:
    """By side and blob, the changed paths that have it. Those that a rename could explain come first."""
    versions = {}
    for path in ours.keys() | theirs.keys():
        old = (ours.get(path) or theirs[path]).old
        three = (old, *(side[path].new if path in side else old for side in (ours, theirs)))
        if not blobs.isdisjoint(three):
            versions[path] = three
    paths = defaultdict[tuple[int, bytes], dict[bytes, None]](dict)
    for path in sorted(versions, key=lambda path: (all(versions[path]), path)):
        for which, oid in enumerate(versions[path]):
            if oid:
                paths[which, oid][path] = None
    return paths


async def _places_of(repository: MergeRepository, blobs: set[bytes]) -> dict[bytes, BlobPlace]:
    elsewhere = await repository.lacking_in(repository.target, Ids(blobs))
    nowhere = await repository.lacking_in(repository.source, elsewhere)
    in_source = set(elsewhere)
    return {oid: "source" if oid in in_source else "repository" for oid in blobs.difference(nowhere)}


def _message(subject: str, paths: Sequence[bytes], *, is_cut: bool) -> str:
    where = ", ".join(map(cited, paths[:_MAX_NAMED]))
    if len(paths) > _MAX_NAMED:
        where += f" and {'at least ' if is_cut else ''}{len(paths) - _MAX_NAMED} more"
    cause = f"conflicts in {where}" if paths else "a conflict over a renamed folder"
    return f"{subject} has {cause}; nothing was changed"
