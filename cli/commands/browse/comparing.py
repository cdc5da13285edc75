"""`millpond browse compare`."""

from pathlib import Path
from typing import Annotated

import typer

from millpond.cli.commands.browse.options import OnlyPath, split_range
from millpond.cli.commands.browse.saving import save
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import print_fields, print_json, print_table, print_text, print_warning, spelled_out
from millpond.cluster.api.browse import ChangedFile, Comparison
from millpond.cluster.api.json_bytes import given
from millpond.cluster.errors import InvalidRequest, TooLarge

_TRUNCATED = "the comparison is too large to be given whole; ask for one --path at a time"


def compare(
    repo: Repo,
    revisions: Annotated[
        str,
        typer.Argument(
            metavar="RANGE",
            help="BASE...HEAD since their merge base, BASE..HEAD directly, or a commit against its parent.",
        ),
    ],
    head_repository: Annotated[
        str | None, typer.Option(metavar="REPO", help="The fork that has the head.")
    ] = None,
    path: OnlyPath = "",
    no_patch: Annotated[bool, typer.Option("--no-patch", "-s", help="List only the files.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write only the exact patch, here or to -."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what changed between two commits, as `git diff` does."""
    if output and (no_patch or as_json):
        raise InvalidRequest("--output writes only the patch, so it goes with neither --no-patch nor --json")
    direct = ".." in revisions and "..." not in revisions
    base, head = split_range(revisions, ".." if direct else "...")
    browser = connect().browser(repo)
    found = browser.compare(
        base, head, head_repository=head_repository, path=path, direct=direct, patch=not no_patch
    )
    truncated = found.files_truncated or found.patch_truncated
    if output and truncated:
        raise TooLarge(_TRUNCATED)
    if output:
        save([given("patch", found.patch or "", found.patch_base64)], output)
    elif as_json:
        print_json(found)
    else:
        _print(found)
    if truncated:
        print_warning(_TRUNCATED)


def _print(found: Comparison) -> None:
    commits = f"{found.ahead} ahead, {found.behind} behind"
    print_fields({"Base": found.base, "Head": found.head, "Merge base": found.merge_base, "Commits": commits})
    if found.files:
        print()
        print_table(["STATUS", "LINES", "PATH"], map(_row, found.files))
    if found.patch:
        print()
        print_text(spelled_out(found.patch, found.patch_base64))


def _row(file: ChangedFile) -> list[str | None]:
    paths = dict.fromkeys(spelled_out(side.path, side.path_base64) for side in (file.old, file.new) if side)
    lines = None if file.additions is None else f"+{file.additions} -{file.deletions}"
    return [file.status, "binary" if file.binary else lines, " -> ".join(paths)]
