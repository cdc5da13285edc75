"""Compares two revisions, of one repository or of two in a network or a family."""

from contextlib import nullcontext
from pathlib import Path

from millpond.cluster.rpc import browse
from millpond.node.browse.diffs import Differ
from millpond.node.browse.reader import RepositoryReader
from millpond.node.git.command import Git
from millpond.node.replicas import revisions
from millpond.node.replicas.views import Views


async def compare(
    views: Views,
    request: browse.CompareRequest,
    ours: RepositoryReader,
    theirs: RepositoryReader | None = None,
) -> browse.Comparison:
    """Each revision is looked for in its own repository. Their objects meet only in a scratch view."""
    source = theirs or ours
    head = await source.commit_id(request.head)
    if request.base is None:
        base = next(iter((await source.commit(head)).parents), None)
    else:
        base = await ours.commit_id(request.base)
    async with views.combined(ours.version, theirs.version) if theirs else nullcontext(ours.view) as view:
        merge_base, ahead, behind = await _ahead_and_behind(ours.git, view, base, head)
        older = base if request.is_direct else merge_base or base
        differ = Differ(ours.git, view, [older, head] if older else [head], request.path)
        is_partial = bool(ours.version.record.origin or source.version.record.origin)
        diff = await differ.diff(wants_patch=request.wants_patch, is_partial=is_partial)
    if request.path and not diff.changes:
        places = [(source, head), *([(ours if request.base else source, base)] if base else [])]
        if not any([(await reader.find(oid, request.path)).entry for reader, oid in places]):
            raise source.missing("path", request.head, request.path)
    return browse.Comparison(base, head, merge_base, ahead, behind, diff)


async def _ahead_and_behind(
    git: Git, view: Path, base: bytes | None, head: bytes
) -> tuple[bytes | None, int, int]:
    """The merge base, and how many commits the head is ahead and behind."""
    if base is None:
        return None, 1, 0
    counts = await git.run(view, "rev-list", "--left-right", "--count", f"{head.decode()}...{base.decode()}")
    ahead, behind = map(int, counts.split())
    if not (ahead and behind):
        return base if ahead else head, ahead, behind
    return next(iter(await revisions.merge_bases(git, view, base, head)), None), ahead, behind
