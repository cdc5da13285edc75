"""The commands that create, fork, rename and delete a repository."""

from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo, Yes
from millpond.cli.commands.repo.options import (
    ACCEPT_FAULTS,
    DEFAULT_BRANCH,
    VISIBILITY,
    IdempotencyKey,
    NewPath,
)
from millpond.cli.output import report
from millpond.cluster.state.records import ObjectFormat, Visibility


def create(
    path: NewPath,
    visibility: Annotated[Visibility, typer.Option(help=VISIBILITY)] = "private",
    default_branch: Annotated[
        str | None, typer.Option(metavar="BRANCH", help=f"{DEFAULT_BRANCH} By default main.")
    ] = None,
    object_format: Annotated[ObjectFormat, typer.Option(help="Git's hash function.")] = "sha1",
    accept_faults: Annotated[bool, typer.Option("--accept-faults", help=ACCEPT_FAULTS)] = False,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Create an empty repository."""
    client = connect()
    made = client.create_repository(
        path,
        visibility=visibility,
        default_branch=default_branch,
        object_format=object_format,
        idempotency_key=idempotency_key,
        accept_faults=accept_faults,
    )
    report(made, as_json, f"Created {made.path} ({made.visibility}) at {client.git_url(made.path)}")


def fork(
    repo: Repo,
    path: NewPath,
    visibility: Annotated[Visibility | None, typer.Option(help="By default, that of REPO.")] = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Fork a repository, without copying its objects."""
    client = connect()
    made = client.fork_repository(repo, path, visibility=visibility, idempotency_key=idempotency_key)
    report(made, as_json, f"Forked {repo} to {made.path} ({made.visibility}) at {client.git_url(made.path)}")


def rename(repo: Repo, path: NewPath, as_json: AsJson = False) -> None:
    """Give a repository another path. Git's old URL works until that path is taken again."""
    client = connect()
    renamed = client.update_repository(repo, path=path)
    report(renamed, as_json, f"Renamed {repo} to {renamed.path}, now at {client.git_url(renamed.path)}")


def delete(repo: Repo, yes: Yes = False, as_json: AsJson = False) -> None:
    """Delete a repository for good. Its forks stay."""
    client = connect()
    repository = client.get_repository(repo)
    if not yes:
        confirm(f"Delete {repository.path} from {client.url}? This cannot be undone.", "nothing was deleted")
    # By id, because the path may have passed to another repository while the user was being asked.
    client.delete_repository(repository.id)
    report(repository, as_json, f"Deleted {repository.path}")
