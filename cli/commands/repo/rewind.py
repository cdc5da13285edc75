"""`millpond repo rewind`."""

import re
import shlex
import sys
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo, Yes
from millpond.cli.output import local_time, print_json, print_table
from millpond.cluster.errors import Forbidden, InvalidRequest
from millpond.tools.formatting import counted

if TYPE_CHECKING:
    from millpond.cluster.api.edits import Rewound

_EVENT_PREFIX = "event:"
_EVENT = re.compile(r"[0-9]+-[0-9]+-[0-9]+(r[0-9]+)?")
_DATE = re.compile(r"2[0-9]{3}-(0[1-9]|1[0-2])-[0-3][0-9]")


def rewind(
    repo: Repo,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN", help="A time, such as '2 hours ago', or the id of the last event to keep."
        ),
    ] = None,
    before: Annotated[
        str | None, typer.Option(metavar="EVENT", help="The id of the first event to undo.")
    ] = None,
    refs: Annotated[
        list[str] | None, typer.Option("--ref", metavar="PATTERN", help="Only these refs. Can be repeated.")
    ] = None,
    override_protection: Annotated[
        bool, typer.Option("--override-protection", help="Move or delete protected refs too.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the changes.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Set refs back to what they were. It shows the changes, and asks."""
    if (to is None) == (before is None):
        raise InvalidRequest("give either --to or --before; `millpond events` shows the times and ids")
    client = connect()
    repository = client.get_repository(repo)
    at = None if to is None else _time_in(to)
    cursor = None if at or to is None else to.removeprefix(_EVENT_PREFIX)
    target = local_time(at) or (f"the moment before event {before}" if before else f"event {cursor}")

    def call(*, dry_run: bool, expected_cursor: str | None = None) -> "Rewound":
        try:
            return client.editor(repository.id).rewind(
                at=at,
                cursor=cursor,
                before=before,
                refs=refs,
                dry_run=dry_run,
                override_protection=override_protection,
                expected_cursor=expected_cursor,
            )
        except Forbidden as refusal:
            raise Forbidden(
                str(refusal).replace("set override_protection", "give --override-protection")
            ) from None

    result = call(dry_run=dry_run or not yes)
    count = counted(len(result.changes), "ref", "refs")
    if result.changes and not as_json:
        _print(result)
    if result.changes and result.dry_run and not dry_run:
        sys.stdout.flush()
        confirm(f"Rewind {count} of {repository.path} to {target}?", "nothing was changed")
        result = call(dry_run=False, expected_cursor=result.cursor)
    if as_json:
        print_json(result)
    elif not result.changes:
        print(f"Nothing to rewind: those refs of {repository.path} are as they were at {target}")
    elif dry_run:
        print(f"Would rewind {count} of {repository.path} to {target}")
    else:
        options = [word for each in refs or () for word in ("--ref", each)]
        options += ["--override-protection"] * override_protection
        undo = shlex.join(
            ["millpond", "repo", "rewind", repository.path, "--to", _as_argument(result.cursor), *options]
        )
        print(f"Rewound {count} of {repository.path} to {target}. To undo that: {undo}")


def _time_in(text: str) -> datetime | None:
    """None if it is an event's id."""
    from millpond.cli.times import local_now, parse_time

    is_event = text.startswith(_EVENT_PREFIX) or (_EVENT.fullmatch(text) and not _DATE.fullmatch(text))
    return None if is_event else parse_time(text, local_now())


def _as_argument(cursor: str) -> str:
    """A few ids read as dates."""
    return _EVENT_PREFIX + cursor if _DATE.fullmatch(cursor) else cursor


def _print(result: "Rewound") -> None:
    rows = (
        [
            each.ref,
            (each.old or "(none)")[:12],
            (each.new or "(deleted)")[:12],
            "yes" if each.protected else None,
        ]
        for each in result.changes
    )
    print_table(["REF", "FROM", "TO", "PROTECTED"], rows)
