"""A call that changes nothing. With it, `millpond doctor` learns whether a router accepts a node's calls."""

from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import Nothing

PING = Call("/api/internal/v1/ping", Nothing, Nothing)


async def pong(request: Nothing) -> Nothing:
    return request
