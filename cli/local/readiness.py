"""Tells when a cluster that has just been started can take pushes."""

from collections.abc import Mapping

from millpond.cli.local.ports import is_listening
from millpond.client import Client
from millpond.cluster.errors import Unavailable


def obstacle(client: Client, node_ports: Mapping[str, int]) -> str | None:
    """Why the cluster is not ready yet, or None."""
    # After a quick restart, the router may remember a node as online that is not back yet.
    for name, port in node_ports.items():
        if not is_listening(port):
            return f"{name} is not listening"
    try:
        if not client.is_ready() and not client.needs_recovery():
            return "the router is not ready"
        online = {storage.name for storage in client.list_storages() if storage.state != "offline"}
    except Unavailable as error:
        return str(error)
    return next((f"{name} is not online" for name in node_ports if name not in online), None)
