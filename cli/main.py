"""The `millpond` command.

Daemons start through here too, so each command imports what it needs only when it runs.
"""

import io
import os
import sys
from typing import Annotated, NoReturn

import typer

from millpond.cli.commands import (
    backup,
    disaster,
    job,
    network,
    rebalance,
    repo,
    serve,
    status,
    storage,
    token,
)
from millpond.cli.output import printable
from millpond.cluster.errors import MillpondError

app = typer.Typer(
    help="Clustered Git storage. `millpond up` starts a cluster on this machine.",
    epilog="Commands find the cluster through MILLPOND_URL and MILLPOND_TOKEN, or else use the local one.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(rich_help_panel="Run")(serve.up)
app.command(rich_help_panel="Run")(serve.node)
app.command(rich_help_panel="Run")(serve.router)
app.command(rich_help_panel="Administer")(status.status)
app.command(rich_help_panel="Administer")(rebalance.rebalance)
app.command(rich_help_panel="Recover")(disaster.dataloss)
app.command(rich_help_panel="Recover")(disaster.accept_dataloss)
app.command(rich_help_panel="Recover")(disaster.recover_catalog)
app.command(rich_help_panel="Administer", epilog="Example: millpond audit --limit 10")(token.audit)
app.add_typer(backup.app)
app.add_typer(token.app, name="token", rich_help_panel="Administer")
app.add_typer(repo.app, name="repo", rich_help_panel="Administer")
app.add_typer(network.app, name="network", rich_help_panel="Administer")
app.add_typer(storage.app, name="storage", rich_help_panel="Administer")
app.add_typer(job.app, name="job", rich_help_panel="Administer")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"millpond {version('millpond')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = app(prog_name="millpond", standalone_mode=False)
        sys.stdout.flush()
    except MillpondError as error:
        _fail(str(error), error.exit_code)
    except typer.TyperException as error:
        _fail(_usage_problem(error), error.exit_code)
    except BrokenPipeError:
        # Or Python would complain when it flushes again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(code or 0)


def _usage_problem(error: typer.TyperException) -> str:
    # A bare group has printed its help already, and has nothing to add.
    problem, context = error.format_message().rstrip("."), getattr(error, "ctx", None)
    return f"{problem} (see `{context.command_path} --help`)" if problem and context else problem


def _fail(message: str, exit_code: int) -> NoReturn:
    if message:
        print(f"millpond: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    sys.exit(exit_code)
