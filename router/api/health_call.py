"""The signed call by which `millpond doctor` on any daemon's machine learns what a router finds wrong."""

from millpond.cluster.rpc.messages import Message, Nothing
from millpond.cluster.rpc.routes import Call
from millpond.router.api.models import HealthProblem


class Health(Message, frozen=True):
    problems: tuple[HealthProblem, ...] = ()


HEALTH = Call("/api/internal/v1/health", Nothing, Health)
