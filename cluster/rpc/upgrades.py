"""The calls by which a storage set rises to a new format level."""

from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import Message, Nothing, SetMessage


class RaiseLevel(SetMessage, frozen=True):
    """For the leader: rise as far as every member allows, and refuse if that is below its own level."""

    gone: frozenset[str]
    """The ids of members that are not waited for while they are down."""


class Levels(Message, frozen=True):
    readable: int
    allowed: int
    """By the node's `max_format_level`."""


RAISE_LEVEL = Call("/v1/level/raise", RaiseLevel, Nothing)
LEVELS = Call("/v1/level", Nothing, Levels)
