"""Gets new LFS indexes to a majority together with their objects, for an import, a restore or a merge."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File
from millpond.cluster.version import LFS_LEVEL
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.replicas.file_fetcher import FileSource


async def send_to_majority(
    context: SetContext,
    proposal: Proposal,
    indexes: Mapping[File, Path | bytes],
    objects: Mapping[File, Path],
) -> None:
    """`objects` has those that the set may lack, with their digests checked. They stay at their paths.

    It raises FileLost if an index lists an object that is neither among them nor on any member.
    """
    if not indexes:
        return
    context.proposer.require_level(LFS_LEVEL)
    await context.proposer.stage(proposal, indexes)
    await blocking(context.lfs_store.keep_linked, objects)
    for index in indexes:
        await context.lfs_copier.stage(index)
    peers, stage = context.set_peers, context.proposer.open_stage(proposal)
    request = lfs.StageIndexes(peers.set_id, stage.term, stage.serial, tuple(indexes), peers.me.id)
    await peers.call_until_enough(
        lfs.STAGE_INDEXES,
        request,
        partial(context.proposer.is_on_majority, proposal),
        evicts_for=proposal.evicts_for(objects),
    )


async def stage_for_leader(context: SetContext, request: lfs.StageIndexes) -> Nothing:
    if context.group.failure:
        raise Unavailable(context.group.failure)
    leader = context.set_peers.member_with_id(request.source)
    await context.peer_copier.stage(Stage(request.term, request.serial), request.indexes, leader)
    for index in request.indexes:
        await context.lfs_copier.stage(index, FileSource(request.set_id, [leader]))
    return Nothing()
