"""What each strategy makes of a branch's tip and another commit. It writes only to the scratch repository."""

from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.git.refnames import cited, printable
from millpond.cluster.rpc.edits import CommitHeader, Merged, MergeRequest, MergeResult, Strategy
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits import messages, rebase
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.objects import commit_text
from millpond.node.edits.three_way import NOBODY, merged_tree
from millpond.node.writes.api_writes import nothing_changed_message

_MAX_SQUASH_LOG = 1024 * 1024
_FOR_A_TRIAL = CommitHeader(NOBODY, NOBODY, b"A trial\n")


class CannotMerge(Conflict):
    """The shape of the two histories rules the strategy out."""

    def __init__(self, request: MergeRequest, fault: str) -> None:
        self.reason = f"{printable(request.ref)} and {cited(request.revision)} {fault}"
        super().__init__(nothing_changed_message(request.route, [self.reason]))


async def merge(repository: MergeRepository, request: MergeRequest, ours: bytes, theirs: bytes) -> Merged:
    strategy, header = request.strategy, request.header or _FOR_A_TRIAL
    bases = await repository.merge_bases(ours, theirs)
    if not bases:
        raise CannotMerge(request, "have unrelated histories")
    result: MergeResult
    if theirs in bases:
        result, new = "already-merged", ours
    elif ours in bases and await _allows_fast_forward(repository, strategy, ours, theirs):
        result, new = "fast-forward", theirs
    elif strategy == "fast-forward-only":
        raise CannotMerge(request, "have diverged, so there is no fast-forward")
    elif strategy == "rebase":
        result, new = "rebase", await rebase.rebased(repository, ours, theirs, header)
    elif strategy == "squash":
        tree = await (repository.tree_of(theirs) if ours in bases else merged_tree(repository, ours, theirs))
        result, new = "squash", await _squashed(repository, tree, ours, theirs, header)
    else:
        text = commit_text(await merged_tree(repository, ours, theirs), [ours, theirs], header)
        result, new = "merge-commit", await repository.store("commit", text)
    return Merged("already-merged" if new == ours else result, ours, new, theirs)


async def _allows_fast_forward(
    repository: MergeRepository, strategy: Strategy, ours: bytes, theirs: bytes
) -> bool:
    if strategy == "rebase":
        return not await rebase.has_merges(repository, ours, theirs)
    return strategy in ("fast-forward", "fast-forward-only")


async def _squashed(
    repository: MergeRepository, tree: bytes, ours: bytes, theirs: bytes, header: CommitHeader
) -> bytes:
    """Return the new tip. As in git, no commit is made that changes nothing."""
    if tree == await repository.tree_of(ours):
        return ours
    header = replace(header, message=header.message or await _squash_message(repository, ours, theirs))
    return await repository.store("commit", commit_text(tree, [ours], header))


async def _squash_message(repository: MergeRepository, ours: bytes, theirs: bytes) -> bytes:
    """A log that is too long ends with the last commit that fits."""
    walk = ("rev-list", "--format=medium", "--encoding=UTF-8", f"{ours.decode()}..{theirs.decode()}")
    log = b""
    async with repository.git.stream(repository.path, *walk) as output:
        async for chunk in output:
            if len(log := log + chunk) > _MAX_SQUASH_LOG:
                log = log[:_MAX_SQUASH_LOG].rpartition(b"\ncommit ")[0]
                break
    return await blocking(messages.of_squash, log)
