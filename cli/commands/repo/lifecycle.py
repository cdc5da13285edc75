"""The commands that create, fork, rename and delete a repository."""

from typing import TYPE_CHECKING, Annotated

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
from millpond.cli.output import local_time, report
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.state.records import ObjectFormat, Visibility

if TYPE_CHECKING:
    from millpond.client import Client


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


def delete(
    repo: Repo,
    yes: Yes = False,
    as_json: AsJson = False,
    permanent: Annotated[bool, typer.Option("--permanent", help="Skip the trash.")] = False,
) -> None:
    """Delete a repository, into the trash. Its forks stay."""
    client = connect()
    repository = client.get_repository(repo)
    if not yes:
        undoing = "This cannot be undone." if permanent else "It goes to the trash, if the cluster keeps one."
        confirm(f"Delete {repository.path} from {client.url}? {undoing}", "nothing was deleted")
    # By id, because the path may have passed to another repository while the user was being asked.
    client.delete_repository(repository.id, permanent=permanent)
    outcome = " for good" if permanent else _where_it_went(client, repository.id)
    report(repository, as_json, f"Deleted {repository.path}{outcome}")


def _where_it_went(client: "Client", repository_id: int) -> str:
    try:
        until = local_time(client.trash.get(repository_id).expires_at)
    except NotFound:
        return " for good, since the cluster keeps no trash now"
    except MillpondError as error:
        return f", but cannot tell whether it is in the trash: {error}"
    return f". It is in the trash until {until}; `millpond trash restore {repository_id}` brings it back"
