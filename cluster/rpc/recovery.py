"""The calls by which daemons notice that a disk or the database has gone back in time."""

from millpond.cluster.positions import Positions
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import CatalogPosition, Message, Nothing, SetMessage, Storage, StorageSet
from millpond.cluster.state.term_history import Term

POSITION_HEADER = "Millpond-Log-Position"
"""On a node's responses about a set: the set, a term and an index.

A router thereby learns the position of every result that it passes on to a client.
"""


class KnownPositions(Message, frozen=True):
    sets: dict[int, Positions]


class History(Message, frozen=True):
    terms: tuple[Term, ...]


class Watermark(Message, frozen=True):
    """How far the database had come. Every node stores the latest, in case the database goes back in time."""

    position: CatalogPosition
    ids: dict[str, int]
    """The last value of each sequence."""
    sets: tuple[StorageSet, ...]
    retired: dict[int, bool]
    """By the id of each retired set, whether it was fenced."""
    removed: tuple[Storage, ...]
    """The data directories that may not return."""


class KeptWatermark(Message, frozen=True):
    watermark: Watermark | None


# From a node that has just started, to the routers and to its peers.
ROUTER_POSITIONS = Call("/api/internal/v1/positions", Nothing, KnownPositions)
PEER_POSITIONS = Call("/v1/positions", Nothing, KnownPositions)

# From a follower to its leader.
HISTORY = Call("/v1/history", SetMessage, History)

# From a member of a retired set to the others, before it deletes its copy.
FINAL_HISTORY = Call("/v1/history/final", SetMessage, History)

# From routers to nodes.
KEEP_WATERMARK = Call("/v1/watermark/keep", Watermark, Nothing)
READ_WATERMARK = Call("/v1/watermark", Nothing, KeptWatermark)
