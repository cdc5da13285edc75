"""`millpond status`."""

from collections.abc import Iterable

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.commands.storage import print_storages
from millpond.cli.output import print_json, print_table
from millpond.cluster.errors import Unavailable
from millpond.tools.formatting import counted, printable


def status(as_json: AsJson = False) -> None:
    """Show the cluster's health, its storages and their leaders."""
    client = connect()
    cluster = client.status()
    if as_json:
        print_json(cluster)
    else:
        repositories = counted(cluster.repositories, "repository", "repositories")
        router = cluster.version + (f" (format {cluster.format_level})" if cluster.format_level else "")
        print(printable(f"Millpond {router} at {client.url} is {cluster.state}, with {repositories}."))
        for warning in (each for each in cluster.problems if each.is_warning):
            print(f"\nWARNING: {printable(warning.text)}")
        print_problems([cluster.problem])
        print()
        print_storages(cluster.storages)
        if cluster.storage_sets:
            print()
            print_table(
                ["SET", "STATE", "LEADER", "FORMAT", "REPOSITORIES", "STORAGES"],
                (
                    [s.id, s.state, s.leader, s.format_level, s.repositories, ",".join(s.storages)]
                    for s in cluster.storage_sets
                ),
            )
    if cluster.state == "unavailable" and cluster.problems:
        raise Unavailable(f"the cluster is unavailable: {cluster.problems[0].text}")
    if cluster.state == "unavailable":
        down = ", ".join(storage.name for storage in cluster.storages if storage.state == "offline")
        raise Unavailable("the cluster is unavailable" + (f" (offline: {down})" if down else ""))


def print_problems(problems: Iterable[str | None]) -> None:
    lines = [line for each in problems if each for line in each.split("\n")]
    if lines:
        print()
    for line in lines:
        print(f"problem: {printable(line)}")
