"""`millpond upgrade`."""

from collections.abc import Callable

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json, print_table
from millpond.cluster.api.models import Upgrade
from millpond.cluster.errors import NotFound, UpgradePending
from millpond.tools.formatting import printable

app = typer.Typer(
    help="Follow and finish a rolling upgrade.",
    epilog="Example: millpond upgrade status",
    no_args_is_help=True,
)


@app.command(epilog="Example: millpond upgrade status")
def status(as_json: AsJson = False) -> None:
    """Show the routers' versions, and what the upgrade waits for."""
    _show(connect().get_upgrade, as_json)


@app.command(epilog="Example: millpond upgrade finish")
def finish(as_json: AsJson = False) -> None:
    """Check that every daemon is upgraded, and keep older routers from starting again."""
    _show(connect().finish_upgrade, as_json)


def _show(request: Callable[[], Upgrade], as_json: bool) -> None:
    try:
        upgrade = request()
    except NotFound:
        raise UpgradePending(
            "the router that answered is of an older release; upgrade it, or set MILLPOND_URL to one that is"
            " upgraded"
        ) from None
    if as_json:
        print_json(upgrade)
        return
    print_table(
        ["ROUTER", "VERSION", "FORMAT LEVEL"],
        ([each.name, each.version, each.format_level] for each in upgrade.routers),
    )
    print()
    for obstacle in upgrade.waits_for:
        print(printable(f"Waiting: {obstacle}."))
    if not upgrade.waits_for:
        print(f"Every storage set is at format level {upgrade.format_level}.")
        if upgrade.older_routers_can_start:
            print("Routers of an older release can still start. To keep them out: millpond upgrade finish")
        else:
            print("The upgrade is finished: routers of an older release can no longer start.")
