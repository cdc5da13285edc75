"""The node's endpoints for ref transactions, commits, merges and tags."""

from millpond.cluster.rpc import edits
from millpond.cluster.rpc.server import RpcServer
from millpond.node.config import NodeConfig
from millpond.node.edits import trials
from millpond.node.edits.commits import commit
from millpond.node.edits.fetches import fetch
from millpond.node.edits.merges import merge
from millpond.node.edits.ref_writer import RefWriter
from millpond.node.edits.tags import tag
from millpond.node.edits.transactions import update_refs
from millpond.node.server.local_sets import LocalSets


def add_edit_endpoints(server: RpcServer, sets: LocalSets, config: NodeConfig) -> None:
    writer = RefWriter()

    async def on_update_refs(request: edits.RefsRequest) -> edits.RefsChanged:
        local_set = sets[request.route.set_id]
        return await update_refs(local_set.context, local_set.api_writes, request)

    async def on_commit(request: edits.CommitRequest) -> edits.Committed:
        local_set = sets[request.route.set_id]
        return await commit(local_set.context, local_set.api_writes, request)

    async def on_merge(request: edits.MergeRequest | edits.PickRequest) -> edits.MergeResponse:
        local_set = sets[request.route.set_id]
        return await merge(local_set.context, local_set.api_writes, writer, request)

    async def on_trial_merge(request: edits.TrialRequest) -> edits.Trial:
        local_set = sets[request.route.set_id]
        if request.keep_ref is None:
            return await trials.only_try(local_set.context, request, config.browse_timeout)
        return await trials.try_and_keep(
            local_set.context, local_set.api_writes, writer, request, request.keep_ref
        )

    async def on_fetch(request: edits.FetchRequest) -> edits.Fetched:
        local_set = sets[request.route.set_id]
        return await fetch(local_set.context, local_set.api_writes, writer, request)

    async def on_tag(request: edits.TagRequest) -> edits.Tagged:
        local_set = sets[request.route.set_id]
        return await tag(local_set.context, local_set.api_writes, request)

    server.on_call(edits.UPDATE_REFS, on_update_refs)
    server.on_call(edits.COMMIT, on_commit)
    server.on_call(edits.MERGE, on_merge)
    server.on_call(edits.SQUASH_OR_REBASE, on_merge)
    server.on_call(edits.CHERRY_PICK, on_merge)
    server.on_call(edits.REVERT, on_merge)
    server.on_call(edits.TRIAL_MERGE, on_trial_merge)
    server.on_call(edits.FETCH, on_fetch)
    server.on_call(edits.TAG, on_tag)
