"""`millpond status`."""

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.commands.storage import print_storages
from millpond.cli.output import counted, print_json, print_table, printable
from millpond.cluster.errors import Unavailable


def status(as_json: AsJson = False) -> None:
    """Show the cluster's health, its storages and their leaders."""
    client = connect()
    cluster = client.status()
    if as_json:
        print_json(cluster)
    else:
        repositories = counted(cluster.repositories, "repository", "repositories")
        print(
            printable(f"Millpond {cluster.version} at {client.url} is {cluster.state}, with {repositories}.")
        )
        print()
        print_storages(cluster.storages)
        if cluster.storage_sets:
            print()
            print_table(
                ["SET", "STATE", "LEADER", "REPOSITORIES", "STORAGES"],
                (
                    [s.id, s.state, s.leader, s.repositories, ",".join(s.storages)]
                    for s in cluster.storage_sets
                ),
            )
    if cluster.state == "unavailable":
        down = ", ".join(storage.name for storage in cluster.storages if storage.state == "offline")
        raise Unavailable("the cluster is unavailable" + (f" (offline: {down})" if down else ""))
