"""The tree of a merge, from `git merge-tree`."""

import re
from itertools import accumulate
from pathlib import Path

from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.edits import MergeConflict
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import attributes
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.tree_diff import divergence_of
from millpond.node.git.command import GitFailed

_MAX_CONFLICTS, _MAX_CONFLICT_BYTES, _MOST_NAMED = 1000, 256 * 1024, 5
_ENVIRONMENT = {"GIT_DIR": "..", "GIT_WORK_TREE": ".", "GIT_ATTR_NOSYSTEM": "1"}
_ID = re.compile(rb"\b[0-9a-f]{40,64}\b")


async def merged_tree(shop: MergeRepository, ours: bytes, theirs: bytes) -> bytes:
    """Raises MergeConflict."""
    work_tree, divergence = shop.path / "tree", await divergence_of(shop, ours, theirs)
    await blocking(work_tree.mkdir)
    if divergence.overlaps:
        await shop.load([*divergence.contested, *divergence.attributes.values()])
        if divergence.attributes:
            await attributes.check_out(shop, divergence.attributes, work_tree)

    batches = list(divergence.batches()) if shop.is_partial else []
    while True:
        try:
            return await _merge(shop, work_tree, ours, theirs)
        except GitFailed as failure:
            # Git stops at the first blob that it cannot read, and names it.
            named = _ID.findall(failure.cause.encode())
            at = next((at for at, batch in enumerate(batches) if not batch.isdisjoint(named)), None)
            if at is None:
                raise
            await shop.load(batches.pop(at))


async def _merge(shop: MergeRepository, work_tree: Path, ours: bytes, theirs: bytes) -> bytes:
    options = ("--write-tree", "-z", "--name-only", "--no-messages", ours.decode(), theirs.decode())
    said = b""
    try:
        async with shop.git.stream(work_tree, "merge-tree", *options, env=_ENVIRONMENT) as output:
            async for chunk in output:
                said += chunk
                if len(said) > 2 * _MAX_CONFLICT_BYTES:
                    raise await blocking(_conflict, said, (ours, theirs), is_cut=True)
    except GitFailed as failure:
        # A conflict is a failure too, but one that has given a tree.
        if failure.killed or not _ID.match(said):
            raise
        raise await blocking(_conflict, said, (ours, theirs), is_cut=False) from None
    return said.partition(b"\0")[0]


def _conflict(said: bytes, sides: tuple[bytes, bytes], *, is_cut: bool) -> MergeConflict:
    # A file that is in a folder's way is listed under the name that git would move it to.
    aside = re.compile(rb"~(?:%b|%b)(?:_[0-9]+)?\Z" % sides)
    paths = list(dict.fromkeys(aside.sub(b"", path) for path in said.split(b"\0")[1:-1] if path))
    kept = sum(size <= _MAX_CONFLICT_BYTES for size in accumulate(map(len, paths[:_MAX_CONFLICTS])))
    where = ", ".join(map(cited, paths[:_MOST_NAMED]))
    if len(paths) > _MOST_NAMED:
        where += f" and {'at least ' if is_cut else ''}{len(paths) - _MOST_NAMED} more"
    cause = (
        f"the merge has conflicts in {where}" if paths else "the merge has a conflict over a renamed folder"
    )
    return MergeConflict(f"{cause}; nothing was changed", paths[:kept], is_cut or kept < len(paths))
