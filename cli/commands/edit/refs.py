"""The commands that set one ref."""

from typing import Annotated

import typer
from msgspec import UNSET

from millpond.cli.commands.connection import connect
from millpond.cli.commands.edit.lookups import current_value, is_fixed, ref_value, require_repeatable
from millpond.cli.commands.edit.options import (
    Date,
    Message,
    MessageFile,
    PushOptions,
    Source,
    required_message,
)
from millpond.cli.commands.edit.people import author_from
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.commands.repo.options import IdempotencyKey
from millpond.cli.output import report
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, NotFound

Ref = Annotated[str, typer.Argument(metavar="REF", help="A full name, such as refs/heads/main.")]


def update_ref(
    repo: Repo,
    ref: Ref,
    new: Annotated[
        str | None, typer.Argument(metavar="NEW", help="A revision. Leave it out with -d.")
    ] = None,
    old: Annotated[
        str | None, typer.Argument(metavar="OLD", help="Where the ref must be, or '' if it must not exist.")
    ] = None,
    delete: Annotated[bool, typer.Option("--delete", "-d", help="Delete the ref.")] = False,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Create, move or delete a ref, as `git update-ref` does."""
    if delete and old is None:
        new, old = "", new
    elif delete or not new:
        # An empty NEW is more likely a script's unset variable than a wish to delete.
        raise InvalidRequest("give either REF NEW [OLD], or -d REF [OLD]")
    if idempotency_key is not None and not (is_fixed(new) and is_fixed(old)):
        raise InvalidRequest(
            "with --idempotency-key, give NEW and OLD as whole ids, so that a repeat is the same"
        )
    client = connect()
    browser = client.browser(repo)
    target = ref_value(browser, new)
    expected = current_value(browser, ref) if old is None else ref_value(browser, old)
    if target is None and expected is None and old is None:
        raise NotFound(f"{repo} has no ref {quoted(ref)}; give a full name, such as refs/heads/main")
    updated = client.editor(repo).update_refs(
        [(ref, expected, target)], push_options=push_options or (), idempotency_key=idempotency_key
    )
    report(updated, as_json, _change(ref, expected, target))


def fetch(
    repo: Repo,
    ref: Ref,
    revision: Annotated[str, typer.Argument(metavar="REVISION", help="The commit to point it at.")],
    source: Source = None,
    force: Annotated[bool, typer.Option("--force", "-f", help="Allow more than a fast-forward.")] = False,
    lease: Annotated[
        str | None,
        typer.Option("--force-with-lease", metavar="OLD", help="Force, if the ref is here. '' is no ref."),
    ] = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Point a ref at a fork's commit, and copy its objects."""
    require_repeatable(idempotency_key, lease=lease)
    client = connect()
    made = client.editor(repo).fetch(
        ref,
        revision,
        source_repository=source,
        old=UNSET if lease is None else ref_value(client.browser(repo), lease),
        force=force or lease is not None,
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    report(made, as_json, _change(ref, made.old, made.new))


def tag(
    repo: Repo,
    name: Annotated[str, typer.Argument(metavar="TAG", help="A name that is not taken, such as v1.0.")],
    revision: Annotated[str, typer.Argument(metavar="REVISION", help="What to tag.")] = "HEAD",
    message: Message = None,
    file: MessageFile = None,
    author: Annotated[
        str | None, typer.Option(metavar="'NAME <ADDRESS>'", help="The tagger. By default from git's config.")
    ] = None,
    date: Date = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Make an annotated tag. `update-ref` makes a lightweight one."""
    require_repeatable(idempotency_key, date=date)
    text, tagger = required_message(message, file), author_from(author, date)
    editor = connect().editor(repo)
    made = editor.tag(
        name,
        revision,
        message=text,
        tagger=tagger,
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    report(made, as_json, f"Tagged {made.target} as {name}")


def _change(ref: str, old: str | None, new: str | None) -> str:
    if old == new:
        return f"{ref} is at {new} already" if new else f"{ref} does not exist"
    if old and new:
        return f"Moved {ref} from {old} to {new}"
    return f"Created {ref} at {new}" if new else f"Deleted {ref}, which was at {old}"
