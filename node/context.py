"""The lower layers of one storage set on this node, bundled for the code that handles requests."""

from dataclasses import dataclass

from millpond.cluster.raft import Group
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.decisions import Decision
from millpond.node.admission import Admissions
from millpond.node.consensus.incoming import IncomingPacks
from millpond.node.consensus.proposer import Proposer
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.consensus.space_check import SpaceCheck
from millpond.node.git.command import Git
from millpond.node.git.origin.timeouts import Timeouts
from millpond.node.partial.lazy_fetch import LazyFetcher
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.lfs_copy import LfsCopier
from millpond.node.replicas.peer_copy import PeerCopier
from millpond.node.replicas.suspected_damage import Suspects
from millpond.node.replicas.views import Views
from millpond.node.set_peers import SetPeers
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_store import LfsStore


@dataclass(frozen=True, kw_only=True)
class SetContext:
    """What pushes, fetches, edits, imports, moves and housekeeping are built on. There is one for each set.

    It holds only the layers below those, so that none of them can reach another through it.
    """

    # Shared with the node's other sets.
    node: str
    """This node's name."""
    git: Git
    scratch: Scratch
    secret: ClusterSecret
    admissions: Admissions
    origin_timeouts: Timeouts
    """For imports and syncs."""
    push_rule_timeout: float
    merge_timeout: float

    # The set's files and replicas.
    set_peers: SetPeers
    background: Background
    """Its tasks are cancelled when the set stops."""
    store: FileStore
    peer_copier: PeerCopier
    lfs_store: LfsStore
    lfs_copier: LfsCopier
    applier: Applier
    suspects: Suspects
    views: Views

    # The set's log.
    group: Group[Decision]
    proposer: Proposer
    route_check: RouteCheck
    incoming: IncomingPacks
    space_check: SpaceCheck
    lazy_fetcher: LazyFetcher
