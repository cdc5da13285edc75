"""The signed call by which `millpond doctor` on any daemon's machine learns what a router finds wrong."""

from millpond.cluster.api.models import HealthProblem
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import Message, Nothing


class Health(Message, frozen=True):
    problems: tuple[HealthProblem, ...] = ()


HEALTH = Call("/api/internal/v1/health", Nothing, Health)
