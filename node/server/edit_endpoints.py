"""The node's endpoints for ref transactions, commits and merges."""

from millpond.cluster.rpc import edits
from millpond.cluster.rpc.server import RpcServer
from millpond.node.edits.commits import commit
from millpond.node.edits.merges import Merges
from millpond.node.edits.transactions import update_refs
from millpond.node.server.local_sets import LocalSets


def add_edit_endpoints(server: RpcServer, sets: LocalSets) -> None:
    merges = Merges()

    async def on_update_refs(request: edits.RefsRequest) -> edits.RefsChanged:
        local_set = sets[request.route.set_id]
        return await update_refs(local_set.context, local_set.api_writes, request)

    async def on_commit(request: edits.CommitRequest) -> edits.Committed:
        local_set = sets[request.route.set_id]
        return await commit(local_set.context, local_set.api_writes, request)

    async def on_merge(request: edits.MergeRequest) -> edits.MergeResponse:
        local_set = sets[request.route.set_id]
        return await merges.merge(local_set.context, local_set.api_writes, request)

    server.on_call(edits.UPDATE_REFS, on_update_refs)
    server.on_call(edits.COMMIT, on_commit)
    server.on_call(edits.MERGE, on_merge)
