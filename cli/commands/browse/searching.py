"""The commands that blame and search."""

import re
from itertools import islice
from typing import Annotated

import typer

from millpond.cli.commands.browse.history import date_of
from millpond.cli.commands.browse.options import (
    AtRevision,
    FilePath,
    IgnoreCase,
    MaxCount,
    OnlyPath,
    Regex,
    page_size,
)
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import print_json, print_text, spelled_out
from millpond.cluster.api.browse import Commit
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest
from millpond.tools.formatting import printable

_LINES = re.compile(r"([0-9]{1,9})?(?:,(?:(\+)?([0-9]{1,9}))?)?")


def blame(
    repo: Repo,
    path: FilePath,
    revision: AtRevision = "HEAD",
    lines: Annotated[
        str, typer.Option("-L", metavar="START,END", help="Such as 10,20 or 10,+5.", show_default=False)
    ] = "",
    as_json: AsJson = False,
) -> None:
    """Show which commit last changed each line of a file."""
    first, last = _line_range(lines)
    browser = connect().browser(repo)
    # By its id, or a push between the calls could pair the runs with other lines.
    at = browser.commit(revision).id
    runs = list(browser.blame(path, at, first_line=first, last_line=last))
    if as_json:
        print_json(runs)
        return
    ids = list({run.commit for run in runs})
    labels = dict(zip(ids, map(_label, browser.commits(ids)), strict=True))
    text = browser.read(path, at).decode(errors="backslashreplace").split("\n")
    width, digits = max(map(len, labels.values()), default=0), len(str(len(text)))
    for run in runs:
        for number in range(run.line, run.line + run.lines):
            print_text(
                f"{run.commit[:12]} ({labels[run.commit]:{width}} {number:{digits}}) {text[number - 1]}"
            )


def search(
    repo: Repo,
    query: Annotated[str, typer.Argument(metavar="TEXT", help="Put -- before one that begins with a dash.")],
    revision: AtRevision = "HEAD",
    path: OnlyPath = "",
    regex: Regex = False,
    ignore_case: IgnoreCase = False,
    max_count: MaxCount = None,
    as_json: AsJson = False,
) -> None:
    """Print the lines that have a text, as `git grep` does."""
    browser = connect().browser(repo)
    matches = browser.search(
        query, revision, path=path, regex=regex, ignore_case=ignore_case, page_size=page_size(max_count)
    )
    found = islice(matches, max_count)
    if as_json:
        print_json(list(found))
        return
    for each in found:
        name, text = (
            printable(spelled_out(each.path, each.path_base64)),
            spelled_out(each.text, each.text_base64),
        )
        print_text(f"{name}:{each.line}:{text}{' (cut short)' * each.truncated}")


def paths(
    repo: Repo,
    query: Annotated[
        str, typer.Argument(metavar="TEXT", help="With none, every file is listed.", show_default=False)
    ] = "",
    revision: AtRevision = "HEAD",
    path: Annotated[
        str, typer.Option(metavar="FOLDER", help="Only in this folder.", show_default=False)
    ] = "",
    ignore_case: IgnoreCase = False,
    max_count: MaxCount = None,
    as_json: AsJson = False,
) -> None:
    """Print the paths that have a text."""
    browser = connect().browser(repo)
    matches = browser.search_paths(
        query, revision, path=path, ignore_case=ignore_case, page_size=page_size(max_count)
    )
    found = islice(matches, max_count)
    if as_json:
        print_json(list(found))
        return
    for each in found:
        print(printable(spelled_out(each.path, each.path_base64)))


def _line_range(text: str) -> tuple[int, int | None]:
    if not (match := _LINES.fullmatch(text)):
        raise InvalidRequest(f"-L takes lines such as 10,20 or 10,+5, and not {quoted(text)}")
    start, is_count, end = match.groups()
    first = int(start or 1)
    return first, None if end is None else int(end) + (first - 1 if is_count else 0)


def _label(commit: Commit | None) -> str:
    return printable(f"{date_of(commit.author) or '-'} {commit.author.name}") if commit else "-"
