"""The calls by which a storage set rises to a new format level."""

from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import Message, Nothing, SetMessage


class RaiseLevel(SetMessage, frozen=True):
    """For the leader: raise the set's level as far as every member allows.

    The response is `UpgradePending` if a member keeps it below the leader's own level.
    """

    gone: frozenset[str]
    """The ids of members that are not waited for while they are down."""


class Levels(Message, frozen=True):
    readable: int
    allowed: int
    """The highest level that the node's `max_format_level` allows."""


RAISE_LEVEL = Call("/v1/level/raise", RaiseLevel, Nothing)
LEVELS = Call("/v1/level", Nothing, Levels)
