"""A merge, a cherry-pick or a revert, from the request to the branch's new tip."""

from collections.abc import Sequence

import msgspec

from millpond.cluster.git.refnames import BRANCHES
from millpond.cluster.rpc.edits import Merged, MergeRequest, MergeResponse, PickRequest
from millpond.node.context import SetContext
from millpond.node.edits import picks, strategies
from millpond.node.edits.conflicts import HasConflicts
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.preconditions import require_format, require_refs
from millpond.node.edits.ref_writer import RefMove, RefWriter
from millpond.node.replicas import revisions
from millpond.node.writes.api_writes import ApiWrites


async def merge(
    context: SetContext, writes: ApiWrites, writer: RefWriter, request: MergeRequest | PickRequest
) -> MergeResponse:
    async def plan(repository: MergeRepository) -> RefMove:
        ours, theirs = await sides_of(repository, request)
        if isinstance(request, PickRequest):
            merged = await picks.pick(repository, request, ours, theirs)
        else:
            merged = await strategies.merge(repository, request, ours, theirs)
        return RefMove(ours, merged.new, known_to_target(request, merged), merged)

    try:
        receipt = await writer.write(
            context, writes, request, request.ref, plan, retries=not request.expected_tip
        )
    except HasConflicts as conflicts:
        return MergeResponse(conflicts.report)
    return MergeResponse(msgspec.msgpack.decode(receipt, type=Merged))


async def sides_of(repository: MergeRepository, request: MergeRequest | PickRequest) -> tuple[bytes, bytes]:
    """The branch's tip, and the commit that the revision names."""
    version = repository.target.version
    if request.expected_tip:
        require_format(version, [request.expected_tip])
        require_refs(request.route, version, [(request.ref, request.expected_tip)])
    if (branch := version.refs.get(request.ref)) is None:
        raise revisions.unknown(version, request.ref.removeprefix(BRANCHES), "branch")
    return branch.oid, await repository.resolve(request.revision)


def known_to_target(request: MergeRequest | PickRequest, merged: Merged) -> Sequence[bytes]:
    return [merged.old] if request.source else [merged.old, merged.merged]
