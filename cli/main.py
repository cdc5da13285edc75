"""The `millpond` command.

Daemons start through here too, so each command imports what it needs only when it runs.
"""

import os
import sys
from typing import Annotated, NoReturn

import typer

from millpond.cli.commands import (
    backup,
    browse,
    cert,
    completion,
    disaster,
    doctor,
    edit,
    events,
    importing,
    issuer,
    job,
    network,
    pre_receive,
    purge,
    rebalance,
    repo,
    secret,
    serve,
    ssh,
    status,
    storage,
    token,
    trash,
    upgrade,
)
from millpond.cli.output import escape_what_stdout_cannot_encode
from millpond.cluster.errors import MillpondError
from millpond.cluster.redaction import redacted
from millpond.tools.formatting import printable

app = typer.Typer(
    help="Clustered Git storage. `millpond up` starts a cluster on this machine.",
    epilog="Commands find the cluster through MILLPOND_URL and MILLPOND_TOKEN, or else use the local one.\n\n"
    "Example: millpond repo create acme/app",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for panel, command, example in (
    ("Run", serve.up, "millpond up --dir ./pond --nodes 5"),
    ("Run", serve.node, "millpond node --config /etc/millpond/node.toml"),
    ("Run", serve.router, "millpond router --config /etc/millpond/router.toml"),
    ("Administer", status.status, "millpond status --json"),
    ("Administer", rebalance.rebalance, "millpond rebalance --dry-run"),
    ("Administer", token.audit, "millpond audit --limit 10"),
    ("Administer", events.events, "millpond events acme/app --follow"),
    ("Set up", ssh.known_hosts, "millpond known-hosts >> ~/.ssh/known_hosts"),
    ("Recover", disaster.dataloss, "millpond dataloss"),
    ("Recover", disaster.accept_dataloss, "millpond accept-dataloss 1 --from node-3"),
    ("Recover", disaster.recover_catalog, "millpond recover-catalog"),
    ("Recover", disaster.acknowledge_restore, "millpond acknowledge-restore"),
    ("Set up", doctor.doctor, "millpond doctor --config /etc/millpond/node.toml"),
    ("Set up", completion.completion, "millpond completion bash >> ~/.bashrc"),
):
    app.command(rich_help_panel=panel, epilog=f"Example: {example}")(command)
app.add_typer(cert.app, name="cert", rich_help_panel="Set up")
app.add_typer(secret.app, name="secret", rich_help_panel="Set up")
app.add_typer(backup.app)
app.add_typer(importing.app)
app.add_typer(token.app, name="token", rich_help_panel="Administer")
app.add_typer(issuer.app, name="issuer", rich_help_panel="Administer")
repo.app.command(
    epilog="Example: millpond repo purge acme/app 8ab686eafeb1f44702738c8b0f24f2567c36da6d --dry-run"
)(purge.purge)
app.add_typer(repo.app, name="repo", rich_help_panel="Administer")
app.add_typer(browse.app, name="browse", rich_help_panel="Read and write")
app.add_typer(edit.app, name="edit", rich_help_panel="Read and write")
app.add_typer(trash.app, name="trash", rich_help_panel="Recover")
app.add_typer(network.app, name="network", rich_help_panel="Administer")
app.add_typer(purge.app, name="block", rich_help_panel="Administer")
app.add_typer(events.app, name="webhook", rich_help_panel="Administer")
app.add_typer(pre_receive.app, name="pre-receive", rich_help_panel="Administer")
app.add_typer(storage.app, name="storage", rich_help_panel="Administer")
app.add_typer(upgrade.app, name="upgrade", rich_help_panel="Administer")
app.add_typer(job.app, name="job", rich_help_panel="Administer")


def _print_version(requested: bool) -> None:
    if requested:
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
    escape_what_stdout_cannot_encode()
    if completion.VARIABLE in os.environ:
        completion.prepare()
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
        print(f"millpond: {printable(' '.join(redacted(message).splitlines()))}", file=sys.stderr)
    sys.exit(exit_code)
