"""Arguments that several of these commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from millpond.cluster.api.json_bytes import as_bytes
from millpond.cluster.errors import InvalidRequest

Branch = Annotated[str, typer.Argument(metavar="BRANCH", help="The branch that changes.")]
Source = Annotated[
    str | None,
    typer.Option("--from", metavar="REPO", help="The fork that has REVISION. By default this one."),
]
Message = Annotated[
    list[str] | None,
    typer.Option("--message", "-m", metavar="TEXT", help="The message. Repeat it for more paragraphs."),
]
MessageFile = Annotated[
    Path | None, typer.Option("--file", "-F", metavar="FILE", help="Read the message from here, or from -.")
]
Author = Annotated[
    str | None, typer.Option("--author", metavar="'NAME <ADDRESS>'", help="By default from git's config.")
]
Committer = Annotated[
    str | None, typer.Option("--committer", metavar="'NAME <ADDRESS>'", help="By default the author.")
]
Date = Annotated[
    str | None, typer.Option("--date", metavar="WHEN", help="The author's date. By default now.")
]
PushOptions = Annotated[
    list[str] | None,
    typer.Option("--push-option", "-o", metavar="TEXT", help="As in `git push`. Can be repeated."),
]


def message_from(paragraphs: list[str] | None, file: Path | None) -> bytes | None:
    if paragraphs and file:
        raise InvalidRequest("give either --message or --file")
    if file:
        return sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
    return as_bytes("\n\n".join(paragraphs)) if paragraphs else None


def required_message(paragraphs: list[str] | None, file: Path | None) -> bytes:
    if (message := message_from(paragraphs, file)) is None:
        raise InvalidRequest("give a message, with -m TEXT or -F FILE")
    return message
