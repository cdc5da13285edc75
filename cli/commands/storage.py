"""`millpond storage`."""

from collections.abc import Iterable

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json, print_table, size
from millpond.router.api.models import Storage

app = typer.Typer(help="Look at the nodes' storages.", no_args_is_help=True)


@app.command("list")
def list_storages(as_json: AsJson = False) -> None:
    """List the storages, with their state and disk use."""
    storages = list(connect().list_storages())
    if as_json:
        print_json(storages)
    else:
        print_storages(storages)


def print_storages(storages: Iterable[Storage]) -> None:
    print_table(
        ["STORAGE", "STATE", "ZONE", "REPOSITORIES", "USED", "FREE"],
        ([s.name, s.state, s.zone, s.repositories, size(s.bytes_used), size(s.bytes_free)] for s in storages),
    )
