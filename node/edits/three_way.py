"""The tree of a merge, from `git merge-tree`."""

import re
from itertools import accumulate
from pathlib import Path

from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.edits import MergeConflict
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import attributes
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.tree_diff import diff_from_merge_bases
from millpond.node.git.command import GitFailed

_MAX_CONFLICTS = 1000
_MAX_CONFLICT_BYTES = 256 * 1024
_MAX_NAMED = 5
_ENVIRONMENT = {"GIT_DIR": "..", "GIT_WORK_TREE": ".", "GIT_ATTR_NOSYSTEM": "1"}
_ID = re.compile(rb"\b[0-9a-f]{40,64}\b")


async def merged_tree(repository: MergeRepository, ours: bytes, theirs: bytes) -> bytes:
    """Return the merged tree's id, or raise MergeConflict."""
    work_tree = repository.path / "tree"
    diffs = await diff_from_merge_bases(repository, ours, theirs)
    await blocking(work_tree.mkdir)
    if diffs.overlaps:
        await repository.load([*diffs.contested, *diffs.attributes.values()])
        if diffs.attributes:
            await attributes.check_out(repository, diffs.attributes, work_tree)

    batches = list(diffs.batches()) if repository.is_partial else []
    while True:
        try:
            return await _merge(repository, work_tree, ours, theirs)
        except GitFailed as failure:
            # Git stops at the first blob that it cannot read, and names it.
            named = _ID.findall(failure.cause.encode())
            at = next((at for at, batch in enumerate(batches) if not batch.isdisjoint(named)), None)
            if at is None:
                raise
            await repository.load(batches.pop(at))


async def _merge(repository: MergeRepository, work_tree: Path, ours: bytes, theirs: bytes) -> bytes:
    options = ("--write-tree", "-z", "--name-only", "--no-messages", ours.decode(), theirs.decode())
    stdout = b""
    try:
        async with repository.git.stream(work_tree, "merge-tree", *options, env=_ENVIRONMENT) as output:
            async for chunk in output:
                stdout += chunk
                if len(stdout) > 2 * _MAX_CONFLICT_BYTES:
                    raise await blocking(_conflict, stdout, (ours, theirs), is_cut=True)
    except GitFailed as failure:
        # A conflict is a failure too, but one that has given a tree.
        if failure.killed or not _ID.match(stdout):
            raise
        raise await blocking(_conflict, stdout, (ours, theirs), is_cut=False) from None
    return stdout.partition(b"\0")[0]


def _conflict(stdout: bytes, sides: tuple[bytes, bytes], *, is_cut: bool) -> MergeConflict:
    # A file that is in a folder's way is listed under the name that git would move it to.
    aside = re.compile(rb"~(?:%b|%b)(?:_[0-9]+)?\Z" % sides)
    paths = list(dict.fromkeys(aside.sub(b"", path) for path in stdout.split(b"\0")[1:-1] if path))
    kept = sum(size <= _MAX_CONFLICT_BYTES for size in accumulate(map(len, paths[:_MAX_CONFLICTS])))
    where = ", ".join(map(cited, paths[:_MAX_NAMED]))
    if len(paths) > _MAX_NAMED:
        where += f" and {'at least ' if is_cut else ''}{len(paths) - _MAX_NAMED} more"
    cause = (
        f"the merge has conflicts in {where}" if paths else "the merge has a conflict over a renamed folder"
    )
    return MergeConflict(f"{cause}; nothing was changed", paths[:kept], is_cut or kept < len(paths))
