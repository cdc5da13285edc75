"""Which builds the nodes run, and which format level each set has reached."""

from millpond.cluster.rpc.messages import NodeStatus
from millpond.router.fleet.fleet import Fleet

_UNREPORTED = "0.1.0"
"""The last release that reported no version."""


def version_of(status: NodeStatus) -> str:
    return status.version or _UNREPORTED


def level_of_set(fleet: Fleet, set_id: int) -> int | None:
    """A level only rises, so a member that reports less is behind."""
    reports = (node.sets.get(set_id) for node in fleet.nodes.values())
    return max((report.level for report in reports if report), default=None)
