"""`millpond issuer`."""

from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.key_files import read_key
from millpond.cli.commands.options import AsJson, Yes
from millpond.cli.output import print_json, print_table, report
from millpond.cluster.api.models import Access, Issuer

app = typer.Typer(
    help="Accept the tokens that a forge signs itself.",
    epilog="Example: millpond issuer list",
    no_args_is_help=True,
)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The `iss` of its tokens.")]
KeyFile = Annotated[str, typer.Argument(metavar="FILE", help="A public key in PEM, or - for standard input.")]


@app.command(epilog="Example: millpond issuer create forge forge.pub.pem 'acme/*' --access write")
def create(
    name: Name,
    file: KeyFile,
    patterns: Annotated[
        list[str], typer.Argument(metavar="PATTERN...", help="The paths that its tokens can reach.")
    ],
    access: Annotated[Access, typer.Option(help="The most that its tokens can grant.")] = "read",
    audience: Annotated[str, typer.Option(metavar="TEXT", help="The `aud` of its tokens.")] = "millpond",
    as_json: AsJson = False,
) -> None:
    """Register an issuer."""
    key = read_key(file)
    made = connect().issuers.create(name, key, patterns, access, audience=audience)
    grants = f"up to {made.access} access to {', '.join(made.repositories)}"
    report(made, as_json, f"{made.name} can grant {grants}, signing with {made.keys[0].algorithm}")


@app.command("list", epilog="Example: millpond issuer list --json")
def list_issuers(as_json: AsJson = False) -> None:
    """List the issuers, and the ids of their keys."""
    issuers = list(connect().issuers.list())
    if as_json:
        print_json(issuers)
        return
    print_table(
        ["NAME", "ACCESS", "REPOSITORIES", "AUDIENCE", "KEYS"],
        ([i.name, i.access, ",".join(i.repositories), i.audience, _keys_of(i)] for i in issuers),
    )


@app.command(epilog="Example: millpond issuer delete forge")
def delete(name: Name, yes: Yes = False, as_json: AsJson = False) -> None:
    """Delete an issuer. Every router refuses its tokens within a second."""
    client = connect()
    if not yes:
        confirm(f"Refuse every token that {name} has signed for {client.url}?", "nothing was deleted")
    client.issuers.delete(name)
    report({"name": name}, as_json, f"Deleted issuer {name}")


@app.command("add-key", epilog="Example: millpond issuer add-key forge next.pub.pem")
def add_key(name: Name, file: KeyFile, as_json: AsJson = False) -> None:
    """Give an issuer a second key, to rotate."""
    key = read_key(file)
    issuer = connect().issuers.add_key(name, key)
    report(issuer, as_json, f"{issuer.name} has these keys, the newer last: {_keys_of(issuer)}")


@app.command("remove-key", epilog="Example: millpond issuer remove-key forge 5f0c1e9a7b42d3c8")
def remove_key(
    name: Name,
    key_id: Annotated[str, typer.Argument(metavar="KEY", help="Its id, as `issuer list` shows it.")],
    as_json: AsJson = False,
) -> None:
    """Remove one of an issuer's two keys. Every router refuses its tokens within a second."""
    connect().issuers.remove_key(name, key_id)
    report({"id": key_id}, as_json, f"Removed key {key_id}")


def _keys_of(issuer: Issuer) -> str:
    return ", ".join(f"{key.id} ({key.algorithm})" for key in issuer.keys)
