"""How a call between daemons is declared, and the calls for repositories, moves, imports and replication.

The other calls are declared beside their messages, in `browse.py`, `edits.py`, `events.py`, `lfs.py`,
`ping.py`, `purges.py`, `recovery.py`, `response_copies.py` and `upgrades.py`. For Raft's messages, see
`cluster/raft/peers.py`.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from millpond.cluster.rpc import imports
from millpond.cluster.rpc import messages as m

RequestT = TypeVar("RequestT", bound=m.Message)
ResponseT = TypeVar("ResponseT", bound=m.Message)


@dataclass(frozen=True)
class Call(Generic[RequestT, ResponseT]):
    """A call that sends one message and gets one back."""

    path: str
    request_type: type[RequestT]
    response_type: type[ResponseT]
    is_frequent: bool = False
    """It is small and safe to repeat, and a router sends it over its channel to the node."""


@dataclass(frozen=True)
class Stream(Generic[RequestT]):
    """A call whose message is in a header. The body of the request, the response or both is raw bytes."""

    path: str
    request_type: type[RequestT]


# From nodes to routers.
ANNOUNCE = Call("/api/internal/v1/announce", m.Storage, m.Nothing)

# From routers to nodes: status and repositories.
STATUS = Call("/v1/status", m.StatusRequest, m.NodeStatus, is_frequent=True)
TOPOLOGY = Call("/v1/topology", m.Topology, m.NodeStatus)
OPERATE = Call("/v1/operate", m.OperationRequest, m.Summaries, is_frequent=True)
DESCRIBE = Call("/v1/describe", m.Describe, m.Summaries)
DESCRIBE_ONE = Call("/v1/describe-one", m.ReplicaQuery, m.Summaries)
NETWORK = Call("/v1/network", m.ReplicaQuery, m.Members)
OPTIMIZE = Call("/v1/optimize", m.Optimize, m.Optimized)
REPLICA = Call("/v1/replica", m.ReplicaQuery, m.ReplicaStatus)
INVENTORY = Call("/v1/inventory", m.InventoryRequest, m.Inventory)
VERIFY = Call("/v1/verify", m.ReplicaQuery, m.Verification)
TRANSFER_LEADERSHIP = Call("/v1/hand-over", m.TransferLeadership, m.Nothing)

# From routers to nodes: moves and revivals.
MOVE_STEP = Call("/v1/move/step", m.StepRequest, m.MoveState)
COPY = Call("/v1/move/copy", m.CopyRequest, m.Copied)
RECEIVE = Call("/v1/move/receive", m.CopyRequest, m.Nothing)
HAS_FILES = Call("/v1/move/holds", m.Describe, m.Nothing)
PRESERVE = Call("/v1/move/preserve", m.Describe, m.Nothing)
PREPARE_REVIVAL = Call("/v1/salvage", m.SetMessage, m.Nothing)

# From routers to nodes: backups and imports.
CAPTURE = Call("/v1/capture", m.CaptureRequest, m.Captured)
CAPTURED_FILE = Stream("/v1/capture/file", m.LeasedFileRequest)
BEGIN_INTAKE = Call("/v1/intake", m.BeginIntake, m.IntakeBegun)
OFFER_FILES = Call("/v1/intake/offer", m.OfferFiles, m.PresentFiles)
INTAKE_FILE = Stream("/v1/intake/file", m.LeasedFileRequest)
RELEASE = Call("/v1/release", m.LeaseRequest, m.Nothing)
DOWNLOAD = Call("/v1/import/download", imports.Download, imports.OperationProgress)
CATCH_UP = Call("/v1/import/catch-up", imports.CatchUp, imports.OperationProgress)
SYNC = Call("/v1/import/sync", imports.Sync, imports.OperationProgress)
HYDRATE = Call("/v1/import/hydrate", imports.Hydrate, imports.OperationProgress)

# From routers to nodes: Git. The bodies are those of the smart HTTP protocol, already inflated.
ADVERTISE = Stream("/v1/git/advertise", m.Advertise)
UPLOAD_PACK = Stream("/v1/git/upload-pack", m.GitRequest)
UPLOAD_ARCHIVE = Stream("/v1/git/upload-archive", m.GitRequest)
RECEIVE_PACK = Stream("/v1/git/receive-pack", m.GitRequest)
# Only nodes that take a channel have these.
SMALL_PUSH = Call("/v1/git/small-push", m.SmallPush, m.GitResponse, is_frequent=True)
SMALL_LISTING = Call("/v1/git/small-listing", m.SmallListing, m.GitResponse, is_frequent=True)

# From node to node.
EVICT = Call("/v1/evict", m.Evict, m.Nothing)
STAGE = Call("/v1/stage", m.StageFiles, m.Nothing)
FILE = Stream("/v1/file", m.FileRequest)
MANIFEST = Call("/v1/manifest", m.ManifestRequest, m.ReplicaManifest)
CLEAN_UP = Call("/v1/tidy", m.ReplicaQuery, m.CleanedUp)
EXPORT = Call("/v1/move/export", m.ExportRequest, m.Export)
LOAD = Call("/v1/load", imports.LoadRequest, m.Nothing)
MAKE_DURABLE = Call("/v1/flush", m.MakeDurableRequest, m.MadeDurable)
