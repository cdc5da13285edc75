"""A call that changes nothing, by which `millpond doctor` learns whether a router would take a node's."""

from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.rpc.routes import Call

PING = Call("/api/internal/v1/ping", Nothing, Nothing)


async def pong(question: Nothing) -> Nothing:
    return question
