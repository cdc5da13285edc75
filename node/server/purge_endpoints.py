"""The node's endpoints for purges and blocks."""

from millpond.cluster.rpc import purges
from millpond.cluster.rpc.server import RpcServer
from millpond.node.server.eraser import Eraser
from millpond.node.server.local_sets import LocalSets


def add_purge_endpoints(server: RpcServer, sets: LocalSets, eraser: Eraser) -> None:
    server.on_call(purges.RELATIVES, lambda request: sets[request.set_id].purger.relatives(request))
    server.on_call(purges.SURVEY, lambda request: sets[request.set_id].purger.survey(request))
    server.on_call(purges.PURGE, lambda request: sets[request.set_id].purger.purge(request))
    server.on_call(purges.BLOCKS, lambda request: sets[request.set_id].purger.blocks())
    server.on_call(purges.UNBLOCK, lambda request: sets[request.set_id].purger.unblock(request))
    server.on_call(purges.ERASE, eraser.erase)
