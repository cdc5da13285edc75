"""A cherry-pick or a revert: the changes of one commit, or their opposite, as a new commit on a branch."""

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.edits import Merged, PickRequest
from millpond.node.edits import messages
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.objects import commit_text
from millpond.node.edits.stored_commits import StoredCommit, StoredCommits
from millpond.node.edits.three_way import merged_from_base
from millpond.node.writes.api_writes import nothing_changed_message


async def pick(repository: MergeRepository, request: PickRequest, ours: bytes, theirs: bytes) -> Merged:
    async with StoredCommits.open(repository) as commits:
        picked = await commits.read(theirs)
        parent = _mainline(picked, request.mainline)
        before, our_tree = await commits.tree_of(parent), await commits.tree_of(ours)
    header, subject = request.header, f"the {request.action} of {theirs.decode()}"
    if request.action == "revert":
        tree = await merged_from_base(repository, picked.tree, our_tree, before, subject)
        default = messages.of_revert(picked.message, theirs, parent if len(picked.parents) > 1 else None)
        header = replace(header, message=header.message or default)
    else:
        tree = await merged_from_base(repository, before, our_tree, picked.tree, subject)
        header = replace(
            header, author=picked.author or header.author, message=header.message or picked.message
        )
    if tree == our_tree:
        cause = f"{subject} would be empty, since it leaves every file of {printable(request.ref)} as it is"
        raise Conflict(nothing_changed_message(request.route, [cause]))
    return Merged(
        request.action, ours, await repository.store("commit", commit_text(tree, [ours], header)), theirs
    )


def _mainline(commit: StoredCommit, number: int | None) -> bytes | None:
    name, count = commit.oid.decode(), len(commit.parents)
    if number is None and count > 1:
        raise InvalidRequest(f"{name} is a merge, so 'mainline' must say which of its {count} parents to use")
    if number is not None and number > max(count, 1):
        raise InvalidRequest(f"'mainline' is {number}, but {name} has no parent {number}")
    return commit.parents[(number or 1) - 1] if count else None
