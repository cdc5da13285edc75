"""The commands on a repository's replicas: their state, housekeeping, moves and checks."""

from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import warn_of_few_copies
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson, NoWait, Repo, Yes
from millpond.cli.commands.status import print_problems
from millpond.cli.output import print_json, print_table, report, size


def replicas(repo: Repo, as_json: AsJson = False) -> None:
    """Show the state of a repository on each of its storages."""
    found = list(connect().list_replicas(repo))
    if as_json:
        print_json(found)
        return
    print_table(
        ["STORAGE", "STATE", "GENERATION", "POOL", "CHECKSUM", "DIRECTORY"],
        (
            [r.storage, r.state, r.generation, r.pool and r.pool.generation, r.checksum, r.relative_path]
            for r in found
        ),
    )
    print_problems(each.problem for each in found)


def optimize(
    repo: Repo,
    prune: Annotated[bool, typer.Option("--prune", help="Drop unreachable objects now.")] = False,
    prune_pool: Annotated[
        bool, typer.Option("--prune-pool", help="Drop from its pool what no member needs.")
    ] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Do now whatever housekeeping is worth doing. It also runs by itself."""
    if (prune or prune_pool) and not yes:
        whose = " and ".join([repo] * prune + [f"the pool of {repo}"] * prune_pool)
        confirm(
            f"Drop the objects of {whose} that no ref reaches? This cannot be undone.", "nothing was done"
        )
    done = connect().optimize_repository(repo, prune=prune, prune_pool=prune_pool)
    if as_json or not done.actions:
        report(done, as_json, f"{repo} is tidy, so nothing was done")
        return
    print_table(["ACTION", "ON", "WHY"], ([each.action, each.target, each.reason] for each in done.actions))
    print(f"With its pool, if any, it took {size(done.bytes_before)} and now takes {size(done.bytes_after)}.")


def move(
    repo: Repo,
    storages: Annotated[
        list[str], typer.Argument(metavar="STORAGE...", help="Their number becomes the replication factor.")
    ],
    detach: Annotated[bool, typer.Option("--detach", help="Move it alone, out of its network.")] = False,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Move a repository, with its whole network, to other storages. It stays in use."""
    client = connect()
    job = client.move_repository(repo, storages, detach=detach)
    warn_of_few_copies(job.subject if detach else f"{job.subject}, and any network that it is in,", storages)
    follow_job(client, job, no_wait, as_json)


def verify(repo: Repo, no_wait: NoWait = False, as_json: AsJson = False) -> None:
    """Check every replica's bytes, and repair the damaged ones."""
    client = connect()
    follow_job(client, client.verify_repository(repo), no_wait, as_json)
