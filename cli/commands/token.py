"""`millpond token` and `millpond audit`."""

import sys
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Annotated

import msgspec
import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.key_files import read_key
from millpond.cli.commands.options import AsJson, Yes
from millpond.cli.output import local_time, print_json, print_table, report
from millpond.cluster.api.models import Access, Token
from millpond.cluster.config.settings import parse_duration
from millpond.cluster.errors import InvalidRequest

app = typer.Typer(
    help="Make, list and revoke tokens, and give them SSH keys.",
    epilog="Example: millpond token list",
    no_args_is_help=True,
)

TokenId = Annotated[str, typer.Argument(metavar="ID", help="As `token list` shows it.")]


@app.command(epilog="Example: millpond token create 'acme/*' --access write --expires-in 30d --name ci")
def create(
    patterns: Annotated[
        list[str],
        typer.Argument(metavar="PATTERN...", help="Paths, in which * stands for anything. Quote them."),
    ],
    access: Annotated[Access, typer.Option(help="Each level includes those before it.")] = "read",
    expires_in: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Such as 12h or 30d. By default, never.")
    ] = None,
    name: Annotated[str, typer.Option(metavar="TEXT", help="What it is for.")] = "",
    refs: Annotated[
        list[str] | None,
        typer.Option(
            "--refs", metavar="PATTERN", help="It may write only these refs, such as 'refs/heads/agent/*'."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Make a token, and print it. It cannot be shown again."""
    try:
        expires_at = (
            None if expires_in is None else datetime.now(UTC) + timedelta(seconds=parse_duration(expires_in))
        )
    except (ValueError, OverflowError) as error:
        raise InvalidRequest(f"--expires-in: {error}") from None
    made = connect().create_token(patterns, access, expires_at=expires_at, name=name, refs=refs or None)
    if not as_json:
        print(f"Token {made.id} has {made.access} access to {', '.join(made.repositories)}:", file=sys.stderr)
    report(made, as_json, made.token)


@app.command("list", epilog="Example: millpond token list --json")
def list_tokens(as_json: AsJson = False) -> None:
    """List the tokens, without their secrets."""
    tokens = list(connect().list_tokens())
    if as_json:
        print_json(tokens)
        return
    has_refs = any(t.refs is not None for t in tokens)
    print_table(
        ["ID", "NAME", "ACCESS", "REPOSITORIES", "EXPIRES", *(["REFS"] if has_refs else [])],
        (
            [
                t.id,
                t.name or None,
                t.access,
                ",".join(t.repositories),
                local_time(t.expires_at),
                *([_refs_of(t)] if has_refs else []),
            ]
            for t in tokens
        ),
    )


@app.command(epilog="Example: millpond token revoke 7")
def revoke(
    token_id: TokenId,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Revoke a token. Every router refuses it within a second."""
    number, client = _number(token_id), connect()
    if not yes:
        confirm(f"Revoke token {token_id} of {client.url}? This cannot be undone.", "nothing was revoked")
    client.revoke_token(number)
    report({"id": number}, as_json, f"Revoked token {token_id}")


@app.command("add-key", epilog="Example: millpond token add-key 7 ~/.ssh/id_ed25519.pub")
def add_key(
    token_id: TokenId,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A .pub file, or - for standard input.")],
    as_json: AsJson = False,
) -> None:
    """Let an SSH key do what a token may."""
    number, text = _number(token_id), read_key(file)
    key = connect().keys(number).add(text)
    report(key, as_json, f"Token {number} has key {key.id}, {key.fingerprint} {key.comment}".rstrip())


@app.command("keys", epilog="Example: millpond token keys 7")
def list_keys(token_id: TokenId, as_json: AsJson = False) -> None:
    """List a token's SSH keys."""
    keys = list(connect().keys(_number(token_id)).list())
    if as_json:
        print_json(keys)
        return
    print_table(
        ["ID", "FINGERPRINT", "COMMENT", "ADDED"],
        ([k.id, k.fingerprint, k.comment or None, local_time(k.created_at)] for k in keys),
    )


@app.command("remove-key", epilog="Example: millpond token remove-key 7 8")
def remove_key(
    token_id: TokenId,
    key_id: Annotated[int, typer.Argument(metavar="KEY", help="Its id, as `token keys` shows it.")],
    as_json: AsJson = False,
) -> None:
    """Remove an SSH key from a token. Every router refuses it within a second."""
    connect().keys(_number(token_id)).remove(key_id)
    report({"id": key_id}, as_json, f"Removed key {key_id}")


def _number(token_id: str) -> int:
    if not (token_id.isascii() and token_id.isdecimal() and len(token_id) < 20):
        raise InvalidRequest("give the token's id, as `millpond token list` shows it, and not the token")
    return int(token_id)


def _refs_of(token: Token) -> str:
    return "all" if token.refs is None else ",".join(token.refs) or "none"


def audit(
    limit: Annotated[int, typer.Option(min=1, max=10**9, metavar="N", help="How many to show.")] = 50,
    as_json: AsJson = False,
) -> None:
    """Show what admin calls did or tried, newest first."""
    records = list(islice(connect().list_audit_records(page_size=min(limit, 1000)), limit))
    if as_json:
        print_json(records)
        return
    print_table(
        ["TIME", "ACTOR", "FROM", "ACTION", "SUBJECT", "STATUS", "REQUEST"],
        (
            [local_time(r.at), r.actor, r.address, r.action, r.subject or None, r.status, _compact(r.request)]
            for r in records
        ),
    )


def _compact(request: object) -> str | None:
    return msgspec.json.encode(request).decode() if request else None
