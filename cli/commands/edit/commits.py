"""`millpond edit commit`."""

import os
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.edit.lookups import commit_id, current_value, is_fixed, require_repeatable
from millpond.cli.commands.edit.options import (
    Author,
    Branch,
    Committer,
    Date,
    Message,
    MessageFile,
    PushOptions,
    required_message,
)
from millpond.cli.commands.edit.people import author_from, committer_from
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.commands.repo.options import IdempotencyKey
from millpond.cli.output import report, size
from millpond.cluster.api.edits import Change, WriteFile
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, NotFound, TooLarge

if TYPE_CHECKING:
    from millpond.client.browse import Browser

_LARGEST_BODY = 15 * 1024 * 1024
"""No router takes more, whatever its `max_json_size`."""


def commit(
    repo: Repo,
    branch: Branch,
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE...", help="Local files. Each is stored under the path that is given."),
    ] = None,
    folder: Annotated[
        Path, typer.Option("-C", metavar="DIR", help="The folder that stands for the repository's root.")
    ] = Path(),
    deleted: Annotated[
        list[str] | None,
        typer.Option("--delete", metavar="PATH", help="Remove a file or a folder. Can be repeated."),
    ] = None,
    message: Message = None,
    file: MessageFile = None,
    expected_tip: Annotated[
        str | None, typer.Option(metavar="COMMIT", help="Where the branch must be.")
    ] = None,
    start_point: Annotated[
        str | None, typer.Option(metavar="REVISION", help="Create the branch, from this commit.")
    ] = None,
    orphan: Annotated[bool, typer.Option("--orphan", help="Create the branch, with no parent.")] = False,
    allow_empty: Annotated[
        bool, typer.Option("--allow-empty", help="Commit even if no file changes.")
    ] = False,
    author: Author = None,
    committer: Committer = None,
    date: Date = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Commit local files, and deletions, to a branch."""
    from millpond.client.edit import delete

    if (expected_tip is not None) + (start_point is not None) + orphan > 1:
        raise InvalidRequest("give only one of --expected-tip, --start-point and --orphan")
    base = start_point if expected_tip is None else expected_tip
    if idempotency_key is not None and not (orphan or is_fixed(base)):
        raise InvalidRequest(
            "with --idempotency-key, give --orphan, or a whole id as --expected-tip or --start-point, "
            "so that a repeat has the same parent"
        )
    require_repeatable(idempotency_key, date=date)
    changes: list[Change] = [
        *map(delete, deleted or ()),
        *(_read(folder, Path(each)) for each in files or ()),
    ]
    if not (changes or allow_empty):
        raise InvalidRequest("nothing to commit; give files, --delete or --allow-empty")
    text, by, committed_by = (
        required_message(message, file),
        author_from(author, date),
        committer_from(committer),
    )
    client = connect()
    browser = client.browser(repo)
    made = client.editor(repo).commit(
        branch,
        changes,
        parent=None if orphan else commit_id(browser, base) or _tip(browser, repo, branch),
        new_branch=start_point is not None,
        message=text,
        author=by,
        committer=committed_by,
        allow_empty=allow_empty,
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    report(made, as_json, f"Committed {made.commit} to {branch}")


def _tip(browser: "Browser", repo: str, branch: str) -> str | None:
    """None for a repository's first branch. Any other that is missing may be a slip of the keyboard."""
    tip = current_value(browser, "refs/heads/" + branch.removeprefix("refs/heads/"))
    if tip is None and next(browser.refs("refs/heads/", page_size=1), None):
        raise NotFound(f"{repo} has no branch {quoted(branch)}; to create it, give --start-point or --orphan")
    return tip


def _read(folder: Path, path: Path) -> WriteFile:
    """With the mode that `git add` would give it."""
    from millpond.client.edit import write

    name, local = quoted(str(path)), folder / path
    if path.is_absolute() or ".." in path.parts:
        raise InvalidRequest(f"{name} cannot be a path in a repository; give -C DIR, and a path inside DIR")
    found = local.lstat()
    if stat.S_ISLNK(found.st_mode):
        target = os.readlink(bytes(local))  # noqa: PTH115 - A Path would drop the target's `./` and last slash.
        return write(bytes(path), target, "symlink")
    if not stat.S_ISREG(found.st_mode):
        raise InvalidRequest(f"{name} is not a file; for a folder, name each of its files")
    if found.st_size > _LARGEST_BODY:
        raise TooLarge(f"{name} has {size(found.st_size)}, which is too much for the API; use `git push`")
    return write(bytes(path), local.read_bytes(), "executable" if found.st_mode & stat.S_IXUSR else "file")
