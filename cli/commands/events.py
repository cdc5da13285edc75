"""`millpond events` and `millpond webhook`."""

from typing import Annotated

import msgspec
import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import local_time, print_json, print_table, report
from millpond.tools.formatting import printable

app = typer.Typer(
    help="Have a repository's ref changes sent to a URL.",
    epilog="Example: millpond webhook create acme/app https://ci.example.com/hook",
    no_args_is_help=True,
)

After = Annotated[str | None, typer.Option(metavar="ID", help="Begin after this event, or at `latest`.")]


def events(
    repo: Repo,
    after: After = None,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for more.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each.")] = False,
) -> None:
    """Print a repository's ref changes, oldest first."""
    for each in connect().feed(repo).events(after, follow=follow):
        old, new = ((oid or "none")[:12] for oid in (each.old, each.new))
        line = f"{each.id}  {local_time(each.at)}  {each.ref}  {old} -> {new}  by {each.actor}"
        print(msgspec.json.encode(each).decode() if as_json else printable(line), flush=True)


@app.command(epilog="Example: millpond webhook create acme/app https://ci.example.com/hook")
def create(
    repo: Repo,
    url: Annotated[str, typer.Argument(metavar="URL", help="Where to post each event.")],
    after: After = None,
    as_json: AsJson = False,
) -> None:
    """Make a webhook, and print the secret that signs its deliveries. It is shown only this once."""
    made = connect().feed(repo).create_webhook(url, cursor=after)
    report(made, as_json, f"Created webhook {made.id}. Its secret is {made.secret}")


@app.command("list", epilog="Example: millpond webhook list acme/app")
def list_webhooks(repo: Repo, as_json: AsJson = False) -> None:
    """List a repository's webhooks, and how far each is."""
    found = list(connect().feed(repo).list_webhooks())
    if as_json:
        print_json(found)
        return
    print_table(
        ["ID", "URL", "LAST EVENT", "GAPS", "FAILURES", "WHY"],
        ([each.id, each.url, each.cursor, each.gaps, each.failures, each.last_error] for each in found),
    )


@app.command(epilog="Example: millpond webhook delete acme/app 3")
def delete(
    repo: Repo,
    webhook_id: Annotated[int, typer.Argument(metavar="ID", help="As `webhook list` shows it.")],
    as_json: AsJson = False,
) -> None:
    """Delete a webhook."""
    connect().feed(repo).delete_webhook(webhook_id)
    report({"id": webhook_id}, as_json, f"Deleted webhook {webhook_id}")
