"""The commands that list and show repositories."""

from contextlib import suppress
from typing import Annotated

import typer

from millpond.cli.commands import mirrors
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.commands.repo import rules
from millpond.cli.output import print_fields, print_json, print_table, size, size_in_objects
from millpond.client.client import Client
from millpond.cluster.api.models import Repository
from millpond.cluster.errors import NotFound


def list_repositories(
    search: Annotated[str, typer.Option(metavar="TEXT", help="Only paths that contain this.")] = "",
    as_json: AsJson = False,
) -> None:
    """List the repositories that the token can read."""
    repositories = list(connect().list_repositories(search=search))
    if as_json:
        print_json(repositories)
        return
    print_table(
        ["ID", "PATH", "VISIBILITY", "BRANCH", "NETWORK", "STORAGES"],
        (
            [r.id, r.path, r.visibility, r.default_branch, _network(r), ",".join(r.storages)]
            for r in repositories
        ),
    )


def show(repo: Repo, as_json: AsJson = False) -> None:
    """Show a repository's settings, and where it is stored."""
    client = connect()
    found = client.get_repository(repo)
    if as_json:
        print_json(found)
        return
    print_fields(
        {
            "Path": found.path,
            "Id": found.id,
            "URL": client.git_url(found.path),
            "Visibility": found.visibility,
            "Default branch": found.default_branch,
            "Object format": found.object_format,
            "Generation": found.generation,
            "Storages": ", ".join(found.storages),
            "Network": _network(found),
            "Quota": size(found.quota),
            "Protected": "everything: it is read-only"
            if found.read_only
            else ", ".join(found.protected_refs) or None,
            **rules.fields_of(found),
            **_lfs_fields(client, found),
            **({"Faults": "accepted"} if found.accept_faults else {}),
            **({"Origin": found.partial.origin, "Filter": found.partial.filter} if found.partial else {}),
            **mirrors.fields_of(found),
        }
    )


def _lfs_fields(client: Client, repository: Repository) -> dict[str, str]:
    """Only those that have something to say."""
    fields = {}
    if repository.lfs_objects:
        fields["LFS"] = size_in_objects(repository.lfs_size or 0, repository.lfs_objects)
    # It may have left its network since.
    with suppress(NotFound):
        if repository.network and (network := client.get_network(repository.id)).pool_lfs_objects:
            fields["Shared LFS"] = size_in_objects(network.pool_lfs_size, network.pool_lfs_objects)
    if repository.require_lfs_objects:
        fields["LFS objects"] = "required"
    return fields


def _network(repository: Repository) -> str | None:
    return f"{repository.network.id} ({repository.network.role})" if repository.network else None
