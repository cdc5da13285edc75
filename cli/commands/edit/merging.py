"""The commands that merge, cherry-pick and revert."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.edit.lookups import commit_id, require_repeatable
from millpond.cli.commands.edit.options import (
    Author,
    Branch,
    Committer,
    Date,
    Message,
    MessageFile,
    PushOptions,
    Source,
    message_from,
)
from millpond.cli.commands.edit.people import author_from, committer_from
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.commands.repo.options import IdempotencyKey
from millpond.cli.output import print_json, print_table, report, spelled_out
from millpond.cluster.api.edits import ConflictingPath, MergeMade, MergeRefused, TrialMerge
from millpond.cluster.errors import Conflict, ErrorDetail, InvalidRequest
from millpond.cluster.rpc.edits import MergeConflict, Strategy

ExpectedTip = Annotated[str | None, typer.Option(metavar="COMMIT", help="Where the branch must be.")]
Mainline = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="For a merge: the parent, from 1, to compare it with.")
]
Picked = Annotated[str, typer.Argument(metavar="REVISION", help="One commit.")]

# By whether the base, ours and theirs have the file, in the words of `git status`.
_KINDS = {
    (True, True, True): "both modified",
    (False, True, True): "both added",
    (True, False, False): "both deleted",
    (True, False, True): "deleted by us",
    (True, True, False): "deleted by them",
    (False, True, False): "added by us",
    (False, False, True): "added by them",
}


def merge(
    repo: Repo,
    branch: Branch,
    revision: Annotated[str, typer.Argument(metavar="REVISION", help="What to merge into it.")],
    source: Source = None,
    strategy: Annotated[
        Strategy | None, typer.Option(help="By default fast-forward, which makes a merge commit if it must.")
    ] = None,
    ff_only: Annotated[bool, typer.Option("--ff-only", help="The strategy fast-forward-only.")] = False,
    no_ff: Annotated[bool, typer.Option("--no-ff", help="The strategy merge-commit.")] = False,
    squash: Annotated[bool, typer.Option("--squash", help="The strategy squash.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")] = False,
    keep_ref: Annotated[
        str | None,
        typer.Option(metavar="REF", help="Point this full name at the result, and leave the branch."),
    ] = None,
    expected_tip: ExpectedTip = None,
    message: Message = None,
    file: MessageFile = None,
    author: Author = None,
    committer: Committer = None,
    date: Date = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Merge, squash or rebase a revision into a branch, or try that."""
    if dry_run and keep_ref is not None:
        raise InvalidRequest("--keep-ref writes a ref and --dry-run writes nothing, so give only one")
    flags: dict[Strategy, bool] = {"fast-forward-only": ff_only, "merge-commit": no_ff, "squash": squash}
    chosen = [name for name, is_set in flags.items() if is_set] + ([strategy] if strategy else [])
    if len(set(chosen)) > 1:
        raise InvalidRequest(f"give one strategy, and not {' and '.join(chosen)}")
    require_repeatable(idempotency_key, date=date, expected_tip=expected_tip)
    needs_author = keep_ref is not None or not (dry_run or "fast-forward-only" in chosen)
    by = author_from(author, date) if needs_author or author is not None else None
    client = connect()
    editor = client.editor(repo)
    is_trial = dry_run or keep_ref is not None
    method: Callable[..., MergeMade | TrialMerge] = (
        partial(editor.trial_merge, keep_ref=keep_ref) if is_trial else editor.merge
    )
    call = partial(
        method,
        branch,
        revision,
        source_repository=source,
        expected_tip=commit_id(client.browser(repo), expected_tip),
        strategy=chosen[0] if chosen else "fast-forward",
        message=message_from(message, file),
        author=by,
        committer=committer_from(committer),
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    _run(call, branch, as_json, keep_ref)


def cherry_pick(
    repo: Repo,
    branch: Branch,
    revision: Picked,
    source: Source = None,
    mainline: Mainline = None,
    expected_tip: ExpectedTip = None,
    message: Message = None,
    file: MessageFile = None,
    author: Author = None,
    committer: Committer = None,
    date: Date = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Copy a commit onto a branch. The copy keeps its author, so --author names only its committer."""
    require_repeatable(idempotency_key, date=date, expected_tip=expected_tip)
    by = committer_from(committer, date) or author_from(author, date)
    client = connect()
    call = partial(
        client.editor(repo).cherry_pick,
        branch,
        revision,
        source_repository=source,
        mainline=mainline,
        expected_tip=commit_id(client.browser(repo), expected_tip),
        message=message_from(message, file),
        author=by,
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    _run(call, branch, as_json)


def revert(
    repo: Repo,
    branch: Branch,
    revision: Picked,
    mainline: Mainline = None,
    expected_tip: ExpectedTip = None,
    message: Message = None,
    file: MessageFile = None,
    author: Author = None,
    committer: Committer = None,
    date: Date = None,
    push_options: PushOptions = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Add a commit to a branch that undoes another."""
    require_repeatable(idempotency_key, date=date, expected_tip=expected_tip)
    by = author_from(author, date)
    client = connect()
    call = partial(
        client.editor(repo).revert,
        branch,
        revision,
        mainline=mainline,
        expected_tip=commit_id(client.browser(repo), expected_tip),
        message=message_from(message, file),
        author=by,
        committer=committer_from(committer),
        push_options=push_options or (),
        idempotency_key=idempotency_key,
    )
    _run(call, branch, as_json)


def _run(
    call: Callable[[], MergeMade | TrialMerge], branch: str, as_json: bool, keep_ref: str | None = None
) -> None:
    try:
        made = call()
    except MergeConflict as error:
        refused = MergeRefused(
            ErrorDetail(error.code, str(error)), error.conflicts, error.truncated, error.commit
        )
        _print_conflicts(refused, as_json)
        raise
    if isinstance(made, MergeMade):
        moved = f"Moved {branch} from {made.old} to {made.new} ({made.result})"
        report(
            made, as_json, f"Already merged: {branch} stays at {made.new}" if made.old == made.new else moved
        )
    elif made.mergeable:
        kept = f". {keep_ref} is at {made.kept}" if made.kept else ""
        report(made, as_json, f"Can be merged into {branch} ({made.result}){kept}")
    else:
        _print_conflicts(made, as_json)
        raise Conflict(made.reason or f"it cannot be merged into {branch}")


def _print_conflicts(outcome: MergeRefused | TrialMerge, as_json: bool) -> None:
    if as_json:
        print_json(outcome)
        return
    if outcome.conflicts:
        print_table(["PATH", "CONFLICT"], map(_row, outcome.conflicts))
    if outcome.truncated:
        print("There are more conflicts than these.")
    if outcome.commit:
        print(f"The rebase stopped at {outcome.commit}.")


def _row(conflict: ConflictingPath) -> Sequence[str | None]:
    sides = (conflict.base is not None, conflict.ours is not None, conflict.theirs is not None)
    return [spelled_out(conflict.path, conflict.path_base64), _KINDS.get(sides)]
