"""A trial merge. It is a read on any member, or a write on the leader if its result is kept under a ref."""

import msgspec

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.edits import Mergeable, Merged, Trial, TrialRequest, Unmergeable
from millpond.node.context import SetContext
from millpond.node.edits import limits, strategies
from millpond.node.edits.conflicts import HasConflicts
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.merges import known_to_target, sides_of
from millpond.node.edits.ref_writer import RefMove, RefWriter
from millpond.node.writes.api_writes import ApiWrites


class _WouldFail(Conflict):
    """As an error it ends a write, which then confirms that this node still leads."""

    def __init__(self, trial: Trial) -> None:
        super().__init__("the merge would fail")
        self.trial = trial


async def only_try(context: SetContext, request: TrialRequest, browse_timeout: float) -> Trial:
    timeout = min((browse_timeout, "browse_timeout"), (context.merge_timeout, "merge_timeout"))
    async with context.admissions.browsing.slot(request.route):
        version = await context.route_check.for_read(request.route)
        source = await context.route_check.sibling(version, request.source) if request.source else version
        async with (
            MergeRepository.open(context, version, source, context.git.limited(limits.MEMORY)) as repository,
            limits.within(request.route, *timeout),
        ):
            try:
                return (await _try(repository, request))[0]
            except _WouldFail as failure:
                return failure.trial


async def try_and_keep(
    context: SetContext, writes: ApiWrites, writer: RefWriter, request: TrialRequest, ref: bytes
) -> Trial:
    async def plan(repository: MergeRepository) -> RefMove:
        current = repository.target.version.refs.get(ref)
        trial, merged = await _try(repository, request)
        return RefMove(current.oid if current else None, merged.new, known_to_target(request, merged), trial)

    try:
        receipt = await writer.write(context, writes, request, ref, plan, retries=True)
    except _WouldFail as failure:
        return failure.trial
    return msgspec.msgpack.decode(receipt, type=Trial)


async def _try(repository: MergeRepository, request: TrialRequest) -> tuple[Trial, Merged]:
    ours, theirs = await sides_of(repository, request)
    try:
        merged = await strategies.merge(repository, request, ours, theirs)
    except HasConflicts as conflicts:
        raise _WouldFail(Trial(ours, theirs, conflicts.report)) from None
    except strategies.CannotMerge as refusal:
        raise _WouldFail(Trial(ours, theirs, Unmergeable(refusal.reason))) from None
    tree, kept = await repository.tree_of(merged.new), merged.new if request.keep_ref else None
    return Trial(ours, theirs, Mergeable(merged.result, tree, kept)), merged
