"""The command that changes a repository's settings."""

from typing import Annotated

import typer
from msgspec import UNSET

from millpond.cli.commands import mirrors
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.commands.repo.options import (
    ACCEPT_FAULTS,
    DEFAULT_BRANCH,
    VISIBILITY,
)
from millpond.cli.commands.repo.rules import patterns_after, size_or_none
from millpond.cli.output import report, size
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.records import Visibility


def update(
    repo: Repo,
    visibility: Annotated[Visibility | None, typer.Option(help=VISIBILITY)] = None,
    default_branch: Annotated[str | None, typer.Option(metavar="BRANCH", help=DEFAULT_BRANCH)] = None,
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
        bool | None, typer.Option("--accept-faults/--refuse-faults", help=ACCEPT_FAULTS)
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
    limit = UNSET if quota is None else size_or_none("--quota", quota)
    interval = UNSET if sync_interval is None else mirrors.parse_interval(sync_interval)
    url = UNSET if sync_url is None else mirrors.parse_url(sync_url)
    client, patterns = connect(), None
    if protect or unprotect:
        found = client.get_repository(repo)
        patterns = patterns_after(found, found.protected_refs, protect, unprotect)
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
