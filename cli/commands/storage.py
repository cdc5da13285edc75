"""`millpond storage`."""

from collections.abc import Iterable
from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson, NoWait, Yes
from millpond.cli.output import print_json, print_table, report, size
from millpond.cluster.api.models import Storage
from millpond.cluster.errors import NotFound

app = typer.Typer(
    help="List, drain and remove the nodes' storages.",
    epilog="Example: millpond storage list",
    no_args_is_help=True,
)

Name = Annotated[str, typer.Argument(metavar="NAME", help="A storage's name.")]


@app.command("list", epilog="Example: millpond storage list --json")
def list_storages(as_json: AsJson = False) -> None:
    """List the storages, with their state and disk use."""
    storages = list(connect().list_storages())
    if as_json:
        print_json(storages)
    else:
        print_storages(storages)


@app.command(epilog="Example: millpond storage drain node-2")
def drain(name: Name, no_wait: NoWait = False, as_json: AsJson = False) -> None:
    """Move everything off a storage, and place nothing new on it."""
    client = connect()
    follow_job(client, client.drain_storage(name), no_wait, as_json)


@app.command(epilog="Example: millpond storage undrain node-2")
def undrain(name: Name, as_json: AsJson = False) -> None:
    """Let a storage take data again."""
    storage = connect().undrain_storage(name)
    report(storage, as_json, f"{storage.name} is {storage.state}; `millpond rebalance` gives it its share")


@app.command(epilog="Example: millpond storage remove node-2 --yes")
def remove(name: Name, yes: Yes = False, as_json: AsJson = False) -> None:
    """Take a drained storage out of the cluster."""
    client = connect()
    found = next((storage for storage in client.list_storages() if storage.name == name), None)
    if found is None:
        raise NotFound(f"there is no storage {name}; see `millpond storage list`")
    if not yes:
        confirm(f"Remove {name}, which is {found.state}, from {client.url}?", "nothing was removed")
    client.remove_storage(name)
    report(found, as_json, f"Removed {name}")


def print_storages(storages: Iterable[Storage]) -> None:
    print_table(
        ["STORAGE", "STATE", "ZONE", "VERSION", "FORMAT", "REPOSITORIES", "USED", "FREE"],
        (
            [s.name, s.state, s.zone, s.version, s.format_level, s.repositories, size(s.bytes_used), _free(s)]
            for s in storages
        ),
    )


def _free(storage: Storage) -> str | None:
    free = size(storage.bytes_free)
    return f"{free or '-'} (low on disk)" if storage.low_on_disk else free
