"""`millpond repo`."""

from contextlib import suppress
from typing import Annotated

import typer
from msgspec import UNSET

from millpond.cli.commands import mirrors
from millpond.cli.commands.bulk_output import progress_meter
from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import print_findings, print_result, warn_of_few_copies
from millpond.cli.commands.job_wait import follow_job, wait
from millpond.cli.commands.options import AsJson, NoWait, Repo, Yes
from millpond.cli.commands.status import print_problems
from millpond.cli.output import print_fields, print_json, print_table, report, size, size_in_objects
from millpond.client.client import Client
from millpond.cluster.api.models import Repository
from millpond.cluster.config.settings import parse_size
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.records import ObjectFormat, Visibility

app = typer.Typer(
    help="Create, import, fork, change, move and delete repositories.",
    epilog="Example: millpond repo create acme/app",
    no_args_is_help=True,
)

NewPath = Annotated[str, typer.Argument(metavar="PATH", help="The new path, such as acme/app.")]

IdempotencyKey = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Repeating the command with the same key succeeds again.")
]

_VISIBILITY = "Anyone may read a public repository."
_DEFAULT_BRANCH = "The branch that a clone checks out."
_ACCEPT_FAULTS = "Store malformed objects that git can still read, such as an unsorted tree."


@app.command(epilog="Example: millpond repo create acme/app --visibility public")
def create(
    path: NewPath,
    visibility: Annotated[Visibility, typer.Option(help=_VISIBILITY)] = "private",
    default_branch: Annotated[
        str | None, typer.Option(metavar="BRANCH", help=f"{_DEFAULT_BRANCH} By default main.")
    ] = None,
    object_format: Annotated[ObjectFormat, typer.Option(help="Git's hash function.")] = "sha1",
    accept_faults: Annotated[bool, typer.Option("--accept-faults", help=_ACCEPT_FAULTS)] = False,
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


@app.command("import", epilog="Example: millpond repo import https://example.com/acme/app.git")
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
    visibility: Annotated[Visibility, typer.Option(help=_VISIBILITY)] = "private",
    default_branch: Annotated[
        str | None, typer.Option(metavar="BRANCH", help="By default, the source's.")
    ] = None,
    blob_filter: Annotated[
        str | None,
        typer.Option("--filter", metavar="FILTER", help="Load blobs on demand: blob:none or blob:limit=1m."),
    ] = None,
    accept_faults: Annotated[bool, typer.Option("--accept-faults", help=_ACCEPT_FAULTS)] = False,
    sync_interval: mirrors.SyncInterval = None,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Make a repository from one that exists elsewhere, with all of its refs."""
    from millpond.tools.importing import source_arg
    from millpond.tools.importing.from_repository import import_local

    local = source_arg.local_path(source)
    if local is not None and blob_filter is not None:
        raise InvalidRequest("--filter needs a URL, from which the cluster can load the blobs later")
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
            )
        if not no_wait:
            print_result(started.completed(wait(client, started.job)), as_json)
            return
        job = started.job
        print_findings(job.subject, started)
    follow_job(client, job, no_wait, as_json)


@app.command(epilog="Example: millpond repo sync acme/app --from https://example.com/acme/app.git")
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


@app.command(epilog="Example: millpond repo hydrate acme/app")
def hydrate(repo: Repo, no_wait: NoWait = False, as_json: AsJson = False) -> None:
    """Load all that a partial repository lacks, and make it an ordinary one."""
    client = connect()
    follow_job(client, client.hydrate_repository(repo), no_wait, as_json)


@app.command("list", epilog="Example: millpond repo list --search acme/")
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


@app.command(epilog="Example: millpond repo show acme/app")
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
            **_lfs_fields(client, found),
            **({"Faults": "accepted"} if found.accept_faults else {}),
            **({"Origin": found.partial.origin, "Filter": found.partial.filter} if found.partial else {}),
            **mirrors.fields_of(found),
        }
    )


@app.command(epilog="Example: millpond repo fork acme/app you/app")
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


@app.command(epilog="Example: millpond repo rename acme/app acme/shop")
def rename(repo: Repo, path: NewPath, as_json: AsJson = False) -> None:
    """Give a repository another path. Git's old URL works until that path is taken again."""
    client = connect()
    renamed = client.update_repository(repo, path=path)
    report(renamed, as_json, f"Renamed {repo} to {renamed.path}, now at {client.git_url(renamed.path)}")


@app.command(epilog="Example: millpond repo update acme/app --default-branch trunk")
def update(
    repo: Repo,
    visibility: Annotated[Visibility | None, typer.Option(help=_VISIBILITY)] = None,
    default_branch: Annotated[str | None, typer.Option(metavar="BRANCH", help=_DEFAULT_BRANCH)] = None,
    quota: Annotated[str | None, typer.Option(metavar="SIZE", help="Such as 10GiB, or none.")] = None,
    protect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN", help="Forbid forced updates and deletion, such as of main or 'refs/tags/*'."
        ),
    ] = None,
    unprotect: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Take such a pattern away.")
    ] = None,
    read_only: Annotated[
        bool | None, typer.Option("--read-only/--writable", help="Forbid all writes.")
    ] = None,
    accept_faults: Annotated[
        bool | None, typer.Option("--accept-faults/--refuse-faults", help=_ACCEPT_FAULTS)
    ] = None,
    sync_interval: mirrors.SyncInterval = None,
    sync_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Where a mirror syncs from, or none to forget it.")
    ] = None,
    require_lfs_objects: Annotated[
        bool | None,
        typer.Option(
            "--require-lfs-objects/--no-require-lfs-objects",
            help="Refuse a push with a pointer to an LFS object that was not uploaded.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change a repository's visibility, default branch, quota, protection, checks or syncs."""
    settings = (visibility, default_branch, quota, read_only, accept_faults, sync_interval, sync_url)
    if all(each is None for each in (*settings, require_lfs_objects)) and not (protect or unprotect):
        raise InvalidRequest(
            "nothing to change; give --visibility, --default-branch, --quota, --protect, --unprotect, "
            "--read-only, --writable, --accept-faults, --refuse-faults, --require-lfs-objects, "
            "--no-require-lfs-objects, --sync-interval or --sync-url"
        )
    try:
        limit = UNSET if quota is None else None if quota.lower() == "none" else int(parse_size(quota))
    except (ValueError, OverflowError) as error:
        raise InvalidRequest(f"--quota: {error}") from None
    interval = UNSET if sync_interval is None else mirrors.parse_interval(sync_interval)
    url = UNSET if sync_url is None else mirrors.parse_url(sync_url)
    client, patterns = connect(), None
    if protect or unprotect:
        patterns = _protected_refs_after(client.get_repository(repo), protect or [], unprotect or [])
    updated = client.update_repository(
        repo,
        visibility=visibility,
        default_branch=default_branch,
        quota=limit,
        protected_refs=patterns,
        read_only=read_only,
        accept_faults=accept_faults,
        sync_interval=interval,
        sync_url=url,
        require_lfs_objects=require_lfs_objects,
    )
    details = f". Its quota is {size(updated.quota)}" if updated.quota else ""
    details += f". Protected: {', '.join(updated.protected_refs)}" if updated.protected_refs else ""
    details += ". It is read-only" if updated.read_only else ""
    details += ". It accepts faults" if updated.accept_faults else ""
    details += ". It requires LFS objects" if updated.require_lfs_objects else ""
    if updated.mirror and updated.sync_interval:
        details += f". It syncs from {updated.mirror.origin} every {mirrors.in_words(updated.sync_interval)}"
    summary = f"{updated.path} is {updated.visibility}, and its default branch is {updated.default_branch}"
    report(updated, as_json, summary + details)


@app.command(epilog="Example: millpond repo replicas acme/app")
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


@app.command(epilog="Example: millpond repo optimize acme/app --prune")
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


@app.command(epilog="Example: millpond repo move acme/app node-2 node-3 node-4")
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


@app.command(epilog="Example: millpond repo verify acme/app")
def verify(repo: Repo, no_wait: NoWait = False, as_json: AsJson = False) -> None:
    """Check every replica's bytes, and repair the damaged ones."""
    client = connect()
    follow_job(client, client.verify_repository(repo), no_wait, as_json)


@app.command(epilog="Example: millpond repo delete acme/old --yes")
def delete(repo: Repo, yes: Yes = False, as_json: AsJson = False) -> None:
    """Delete a repository for good. Its forks stay."""
    client = connect()
    repository = client.get_repository(repo)
    if not yes:
        confirm(f"Delete {repository.path} from {client.url}? This cannot be undone.", "nothing was deleted")
    # By id, because the path may have passed to another repository while the user was being asked.
    client.delete_repository(repository.id)
    report(repository, as_json, f"Deleted {repository.path}")


def _protected_refs_after(repository: Repository, added: list[str], removed: list[str]) -> list[str]:
    if unknown := [each for each in removed if each not in repository.protected_refs]:
        known = ", ".join(repository.protected_refs) or "none"
        raise InvalidRequest(f"{repository.path} has no pattern '{unknown[0]}'; it has {known}")
    return [each for each in repository.protected_refs if each not in removed] + added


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
