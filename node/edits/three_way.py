"""The tree of a merge, from `git merge-tree`."""

import re
from pathlib import Path

from millpond.cluster.rpc.edits import CommitHeader
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import attributes, conflicts
from millpond.node.edits.merge_output import MergeOutput
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.objects import commit_text
from millpond.node.edits.tree_diff import TreeDiffs, diff_from_merge_bases
from millpond.node.git.command import GitFailed
from millpond.node.storage import disk

NOBODY = b"Millpond <> 0 +0000"
"""The author of commits that never leave the scratch repository."""

_ENVIRONMENT = {"GIT_DIR": "..", "GIT_WORK_TREE": ".", "GIT_ATTR_NOSYSTEM": "1"}
_ID = re.compile(rb"\b[0-9a-f]{40,64}\b")


async def merged_tree(
    repository: MergeRepository, ours: bytes, theirs: bytes, subject: str = "the merge"
) -> bytes:
    """Return the tree of two commits' merge, or raise HasConflicts with a message about `subject`."""
    diffs = await diff_from_merge_bases(repository, ours, theirs)
    work_tree = await _prepare(repository, diffs)
    batches = list(diffs.batches()) if repository.is_partial else []
    while True:
        try:
            output, is_clean = await _merge(repository, work_tree, ours, theirs)
            break
        except GitFailed as failure:
            # Git stops at the first blob that it cannot read, and names it.
            named = _ID.findall(failure.cause.encode())
            at = next((at for at, batch in enumerate(batches) if not batch.isdisjoint(named)), None)
            if at is None:
                raise
            await repository.load(batches.pop(at))
    if is_clean:
        return output.tree
    report = await conflicts.describe(repository, output, (ours, theirs), diffs.sides, subject)
    raise conflicts.HasConflicts(report)


async def merged_from_base(
    repository: MergeRepository, base: bytes, ours: bytes, theirs: bytes, subject: str
) -> bytes:
    """The same for three trees.

    Git 2.39 cannot be told a merge base, so each tree gets a commit, and the base's is the others' parent.
    """
    if base == ours:
        return theirs
    if theirs in (base, ours):
        return ours
    header = CommitHeader(NOBODY, NOBODY, b"")
    parent = await repository.store("commit", commit_text(base, [], header))
    one, other = [
        await repository.store("commit", commit_text(tree, [parent], header)) for tree in (ours, theirs)
    ]
    return await merged_tree(repository, one, other, subject)


async def _prepare(repository: MergeRepository, diffs: TreeDiffs) -> Path:
    """A work tree with this merge's attributes, and none from an earlier step of a rebase."""
    work_tree = repository.path / "tree"

    def renew() -> None:
        disk.remove(work_tree)
        work_tree.mkdir()

    await blocking(renew)
    if diffs.overlaps:
        await repository.load([*diffs.contested, *diffs.attributes.values()])
        if diffs.attributes:
            await attributes.check_out(repository, diffs.attributes, work_tree)
    return work_tree


async def _merge(
    repository: MergeRepository, work_tree: Path, ours: bytes, theirs: bytes
) -> tuple[MergeOutput, bool]:
    """Git's output, and whether the merge is clean."""
    options = ("--write-tree", "-z", "--messages", ours.decode(), theirs.decode())
    output = MergeOutput()
    try:
        async with repository.git.stream(work_tree, "merge-tree", *options, env=_ENVIRONMENT) as chunks:
            async for chunk in chunks:
                output.feed(chunk)
                if output.is_cut:
                    return output, False
    except GitFailed as failure:
        # A conflict is a failure too, but one that has given a tree.
        if failure.killed or not _ID.fullmatch(output.tree):
            raise
        return output, False
    return output, not output.collisions
