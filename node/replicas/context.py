"""What the replicas of one storage set share."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from millpond.cluster.runtime.daemon import Background
from millpond.node.replicas.lfs_copy import LfsCopier
from millpond.node.replicas.peer_copy import PeerCopier
from millpond.node.replicas.records_digest import RecordsDigest
from millpond.node.replicas.ref_cache import RefCache
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_store import LfsStore

if TYPE_CHECKING:
    from millpond.node.replicas.replica import Replica


@dataclass(frozen=True)
class ReplicaContext:
    """What the replicas of one set need in order to follow the log, and the collections that list them.

    It lies below the log, so it can ask nothing of Raft but a read barrier.
    """

    node: str
    folder: Path
    store: FileStore
    peer_copier: PeerCopier
    lfs_store: LfsStore
    lfs_copier: LfsCopier
    background: Background
    read_barrier: Callable[[], Awaitable[None]]
    replicas: dict[int, "Replica"] = field(default_factory=dict)
    behind: set["Replica"] = field(default_factory=set)
    """Those that have been given a record or a repair, and have not finished writing it."""
    active: set["Replica"] = field(default_factory=set)
    """Those with a task or a timer. No other is damaged, stuck or deferred, so a status can skip them."""
    unsynced: set["Replica"] = field(default_factory=set)
    """Those that have been written since they were last made durable."""
    ref_cache: RefCache = field(default_factory=RefCache)
    digest: RecordsDigest = field(default_factory=RecordsDigest)
