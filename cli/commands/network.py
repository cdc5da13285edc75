"""`millpond network`."""

from contextlib import suppress
from typing import Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import warn_of_few_copies
from millpond.cli.commands.job_wait import follow_job, wait
from millpond.cli.commands.options import AsJson, NoWait, Repo
from millpond.cli.output import print_fields, print_json, print_table, report, size, size_in_objects
from millpond.client.results import result_of
from millpond.cluster.api.models import Repository
from millpond.cluster.errors import Unavailable
from millpond.cluster.state.records import Role

app = typer.Typer(
    help="Repositories that share their objects.",
    epilog="Example: millpond network show acme/app",
    no_args_is_help=True,
)

_ROLE = "A public read-write member gives its objects to all the others."


@app.command(epilog="Example: millpond network show acme/app")
def show(repo: Repo, as_json: AsJson = False) -> None:
    """List the members of a repository's network, and what sharing saves."""
    network = connect().get_network(repo)
    if as_json:
        print_json(network)
        return
    has_lfs = network.pool_lfs_objects or any(each.lfs_objects for each in network.items)
    shared_lfs = size_in_objects(network.pool_lfs_size, network.pool_lfs_objects)
    print_fields(
        {
            "Network": network.id,
            "Shared": size(network.pool_bytes),
            **({"Shared LFS": shared_lfs} if has_lfs else {}),
            "Stored": f"{size(network.bytes_stored)} on each storage",
            "Saved": f"{size(network.bytes_saved)} on each storage",
        }
    )
    print()
    print_table(
        ["ID", "PATH", "ROLE", "VISIBILITY", "OWN", *(["OWN LFS"] if has_lfs else [])],
        (
            [m.id, m.path, m.role, m.visibility, size(m.bytes), *([size(m.lfs_size)] if has_lfs else [])]
            for m in network.items
        ),
    )


@app.command(epilog="Example: millpond network join you/app acme/app")
def join(
    repo: Repo,
    member: Annotated[str, typer.Argument(metavar="MEMBER", help="Any repository of the network.")],
    role: Annotated[Role, typer.Option(help=_ROLE)] = "read-only",
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Make a repository share objects with another. It first moves to that one's storage set, if need be."""
    client = connect()
    outcome = client.start_joining_network(repo, member, role=role)
    if isinstance(outcome, Repository):
        _report_membership(outcome, as_json)
        return
    # The job has begun, and will itself report storages that cannot be reached.
    with suppress(Unavailable):
        warn_of_few_copies(outcome.subject, client.get_repository(member).storages)
    if no_wait:
        follow_job(client, outcome, no_wait, as_json)
    else:
        _report_membership(result_of(wait(client, outcome), Repository), as_json)


@app.command(epilog="Example: millpond network role you/app read-write")
def role(repo: Repo, role: Annotated[Role, typer.Argument(help=_ROLE)], as_json: AsJson = False) -> None:
    """Change a member's role."""
    _report_membership(connect().set_role(repo, role), as_json)


@app.command(epilog="Example: millpond network leave you/app")
def leave(repo: Repo, as_json: AsJson = False) -> None:
    """Give a member its own copy of the objects, and take it out of its network."""
    _report_membership(connect().leave_network(repo), as_json)


def _report_membership(repository: Repository, as_json: bool) -> None:
    network = repository.network
    membership = f"a {network.role} member of network {network.id}" if network else "self-contained"
    report(repository, as_json, f"{repository.path} is {membership}")
