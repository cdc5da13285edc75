"""The node's endpoints for Git LFS."""

from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.server import RpcServer
from millpond.node.lfs import staging
from millpond.node.server.local_sets import LocalSets


def add_lfs_endpoints(server: RpcServer, sets: LocalSets, idle_timeout: float) -> None:
    server.on_call(
        lfs.STAGE_INDEXES, lambda request: staging.stage_for_leader(sets[request.set_id].context, request)
    )
