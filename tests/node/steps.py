"""Things that several tests of nodes do."""

from millpond.cluster.errors import ReplicaBehind
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct


def first_answer(cluster, node, route):
    """The refs that one node serves. It may decline after a wait for its disk, but an answer is final."""

    def ask():
        try:
            return [Direct(cluster, node).refs(route)]
        except ReplicaBehind as refusal:
            if "is still catching up" not in str(refusal):
                raise
            return None

    return wait_for(ask, f"{node.name} to answer")[0]
