"""The commands that bring a repository's contents from elsewhere."""

from pathlib import Path
from typing import Annotated

import typer

from millpond.cli.commands import mirrors
from millpond.cli.commands.bulk_output import progress_meter
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import print_findings, print_result
from millpond.cli.commands.job_wait import follow_job, wait
from millpond.cli.commands.options import AsJson, NoWait, Repo
from millpond.cli.commands.repo.options import (
    ACCEPT_FAULTS,
    VISIBILITY,
)
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.records import Visibility


def import_repository(
    source: Annotated[
        str,
        typer.Argument(
            metavar="URL|PATH",
            help="An http or https URL, a bundle, a bare repository or a working copy. "
            "A URL's password can be in MILLPOND_ORIGIN_PASSWORD.",
        ),
    ],
    path: Annotated[
        str | None,
        typer.Argument(metavar="[NEW_PATH]", help="By default the URL's path, or the source's name."),
    ] = None,
    visibility: Annotated[Visibility, typer.Option(help=VISIBILITY)] = "private",
    default_branch: Annotated[
        str | None, typer.Option(metavar="BRANCH", help="By default, the source's.")
    ] = None,
    blob_filter: Annotated[
        str | None,
        typer.Option("--filter", metavar="FILTER", help="Load blobs on demand: blob:none or blob:limit=1m."),
    ] = None,
    accept_faults: Annotated[bool, typer.Option("--accept-faults", help=ACCEPT_FAULTS)] = False,
    sync_interval: mirrors.SyncInterval = None,
    lfs_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For a PATH: a further folder of Git LFS objects.", readable=False),
    ] = None,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Make a repository from one that exists elsewhere, with all of its refs."""
    from millpond.tools.importing import source_arg
    from millpond.tools.importing.from_repository import import_local

    local = source_arg.local_path(source)
    if local is not None and blob_filter is not None:
        raise InvalidRequest("--filter needs a URL, from which the cluster can load the blobs later")
    if local is None and lfs_dir is not None:
        raise InvalidRequest("--lfs-dir is for a local source; a URL's LFS server gives the objects itself")
    interval = None if sync_interval is None else mirrors.parse_interval(sync_interval)
    if local is not None and interval is not None:
        raise InvalidRequest("--sync-interval needs a URL, from which the cluster can sync")
    path = source_arg.path_for(source) if path is None else path
    client = connect()
    if local is None:
        url = source_arg.with_password(source)
        job = client.import_repository(
            path,
            url,
            visibility=visibility,
            default_branch=default_branch,
            filter=blob_filter,
            accept_faults=accept_faults,
            sync_interval=interval,
        )
    else:
        with progress_meter() as meter:
            started = import_local(
                client,
                local,
                path,
                visibility=visibility,
                default_branch=default_branch,
                accept_faults=accept_faults,
                meter=meter,
                lfs_dir=lfs_dir,
            )
        if not no_wait:
            print_result(started.completed(wait(client, started.job)), as_json)
            return
        job = started.job
        print_findings(job.subject, started)
    follow_job(client, job, no_wait, as_json)


def sync(
    repo: Repo,
    url: Annotated[
        str | None,
        typer.Option("--from", metavar="URL", help="By default, a mirror's or partial repository's."),
    ] = None,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Fetch what has changed at the origin. Refs that were changed here only move forward."""
    from millpond.tools.importing.source_arg import with_password

    client = connect()
    job = client.sync_repository(repo, url=None if url is None else with_password(url))
    follow_job(client, job, no_wait, as_json)


def hydrate(repo: Repo, no_wait: NoWait = False, as_json: AsJson = False) -> None:
    """Load all that a partial repository lacks, and make it an ordinary one."""
    client = connect()
    follow_job(client, client.hydrate_repository(repo), no_wait, as_json)
