"""`millpond pre-receive`."""

from typing import Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import report
from millpond.cluster.config.settings import parse_duration
from millpond.cluster.errors import InvalidRequest

app = typer.Typer(
    help="Have a server of yours asked before a repository's refs change.",
    epilog="Example: millpond pre-receive set acme/app https://policy.example.com/check",
    no_args_is_help=True,
)


@app.command("set", epilog="Example: millpond pre-receive set acme/app https://policy.example.com/check")
def set_check(
    repo: Repo,
    url: Annotated[str, typer.Argument(metavar="URL", help="Where to post each change.")],
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="A later answer refuses the push.")
    ] = "10s",
    as_json: AsJson = False,
) -> None:
    """Set or replace the check, and print the secret that signs its calls. It is shown only this once."""
    try:
        seconds = float(parse_duration(timeout))
    except (ValueError, OverflowError) as error:
        raise InvalidRequest(f"--timeout: {error}") from None
    made = connect().set_pre_receive(repo, url, timeout=seconds)
    report(made, as_json, f"Each change of {repo} is checked by {made.url} Its secret is {made.secret}")


@app.command(epilog="Example: millpond pre-receive delete acme/app")
def delete(repo: Repo, as_json: AsJson = False) -> None:
    """Remove the check."""
    connect().delete_pre_receive(repo)
    report({"repository": repo}, as_json, f"{repo} has no pre-receive check")
