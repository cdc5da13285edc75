"""Arguments that mean the same in every command."""

from datetime import datetime
from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
NoWait = Annotated[bool, typer.Option("--no-wait", help="Start the job, and do not wait for it.")]
Repo = Annotated[str, typer.Argument(metavar="REPO", help="A repository's path, or its id.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]


def moment(text: str | None) -> datetime | None:
    """The value of an option such as --since. Commits have whole seconds, and may be dated in the future."""
    from millpond.cli.times import local_now, parse_time

    return None if text is None else parse_time(text, local_now(), allow_future=True).replace(microsecond=0)
