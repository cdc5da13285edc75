"""The node's routes for edits."""

from millpond.cluster.rpc import edits
from millpond.cluster.rpc.server import RpcServer
from millpond.node.edits.commits import commit
from millpond.node.edits.merges import Merges
from millpond.node.edits.transactions import update_refs
from millpond.node.server.sets import Sets


def add_edit_routes(server: RpcServer, sets: Sets) -> None:
    merges = Merges()
    server.on_call(
        edits.UPDATE_REFS, lambda request: update_refs(sets[request.route.set_id].context, request)
    )
    server.on_call(edits.COMMIT, lambda request: commit(sets[request.route.set_id].context, request))
    server.on_call(edits.MERGE, lambda request: merges.merge(sets[request.route.set_id].context, request))
