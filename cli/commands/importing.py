"""`millpond import`."""

import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from millpond.cli.commands.bulk_output import fail_on, progress_meter
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import print_findings
from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json, print_table, print_warning, size
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.records import Role, Visibility
from millpond.tools.formatting import counted, printable

if TYPE_CHECKING:
    from millpond.client import Client
    from millpond.tools.importing.report import Report

app = typer.Typer()

_EXAMPLES = """Examples:

millpond import /var/opt/gitlab/git-data/repositories --dry-run

millpond import /var/lib/gitea/data/gitea-repositories --lfs-dir /var/lib/gitea/data/lfs

millpond import --from https://old.example.com acme/app --network
"""
_PLANS = {"imported": "import", "updated": "catch up", "unchanged": "nothing"}


@app.command("import", rich_help_panel="Administer", epilog=_EXAMPLES)
def import_many(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="DIR | REPO...", help="A storage tree, or with --from, repositories."),
    ],
    url: Annotated[
        str | None,
        typer.Option("--from", metavar="URL", help="Another cluster. Its token is MILLPOND_FROM_TOKEN."),
    ] = None,
    visibility: Annotated[
        Visibility | None, typer.Option(help="By default private, or with --from, as it is there.")
    ] = None,
    role: Annotated[
        Role | None, typer.Option(help="By default read-only, or with --from, as it is there.")
    ] = None,
    prefix: Annotated[str, typer.Option(metavar="PATH", help="A namespace to put them under.")] = "",
    lfs_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="For a tree: the server's folder of Git LFS objects.", readable=False
        ),
    ] = None,
    network: Annotated[
        bool, typer.Option("--network", help="With --from: all members of the network.")
    ] = False,
    to: Annotated[str | None, typer.Option("--as", metavar="PATH", help="With --from: another path.")] = None,
    self_contained: Annotated[
        bool, typer.Option("--self-contained", help="With --from: no pool, only what the refs reach.")
    ] = False,
    accept_faults: Annotated[
        bool,
        typer.Option(
            "--accept-faults", help="Store malformed objects that git can still read, and list them."
        ),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and do nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Import a Gitaly, Gitea or gitolite tree, or from another cluster. Run it again to catch up."""
    from millpond.tools.importing.from_cluster import import_from_cluster
    from millpond.tools.importing.from_directory import import_tree

    if url is None and (network or self_contained or to is not None):
        raise InvalidRequest("--network, --as and --self-contained go only with --from")
    if url is None and (len(sources) > 1 or not sources[0] or "://" in sources[0]):
        raise InvalidRequest("give one directory, or --from URL; for a Git URL, use `millpond repo import`")
    if url is not None and lfs_dir is not None:
        raise InvalidRequest("--lfs-dir is for a storage tree; another cluster gives its LFS objects itself")
    client = connect()
    with progress_meter() as meter:
        if url is None:
            report = import_tree(
                client,
                Path(sources[0]),
                visibility=visibility or "private",
                role=role or "read-only",
                prefix=prefix,
                lfs_dir=lfs_dir,
                accept_faults=accept_faults,
                dry_run=dry_run,
                meter=meter,
            )
        else:
            report = import_from_cluster(
                client,
                _other_cluster(url),
                sources,
                network=network,
                to=to,
                prefix=prefix,
                self_contained=self_contained,
                visibility=visibility,
                role=role,
                accept_faults=accept_faults,
                dry_run=dry_run,
                meter=meter,
            )
    if as_json:
        print_json(report)
    else:
        _print(report, is_copy=url is not None, checked_packs=accept_faults or not dry_run)
    fail_on(report.failed, "found unfit to import" if dry_run else "not imported")


def _other_cluster(url: str) -> "Client":
    """The source cluster must never be sent MILLPOND_TOKEN, which is the target's."""
    from millpond.client import Client

    ca_file = os.environ.get("MILLPOND_FROM_CA_FILE")
    return Client(url, os.environ.get("MILLPOND_FROM_TOKEN"), ca_file=Path(ca_file) if ca_file else None)


def _print(report: "Report", is_copy: bool, checked_packs: bool) -> None:
    pools = dict.fromkeys(each.pool for each in report.repositories if each.pool)
    numbers: dict[str | None, int] = {pool: number for number, pool in enumerate(pools, 1)}
    if report.dry_run:
        print_table(
            ["PATH", "ACTION", "REFS", "NETWORK", "SOURCE"],
            ([r.path, _PLANS[r.state], r.refs, numbers.get(r.pool), r.source] for r in report.repositories),
        )
    states = Counter(each.state for each in report.repositories)
    new = counted(states["imported"], "repository", "repositories")
    if report.dry_run:
        print(f"It would import {new} and update {states['updated']}. Nothing was changed.")
    else:
        print(
            f"Imported {new}, updated {states['updated']} and found {states['unchanged']} unchanged. "
            f"Sent {size(report.bytes_sent)}."
        )
    if not checked_packs:
        print("No pack was checked. With --accept-faults, a dry run checks them and lists their faults.")
    for skipped in report.skipped:
        print_warning(f"skipped {skipped.source}: {skipped.reason}")
    for note in report.notes:
        # Every copy leaves its events behind, so that is part of its summary and no cause for alarm.
        if is_copy:
            print(printable(f"{note[0].upper()}{note[1:]}."))
        else:
            print_warning(note)
    for each in report.repositories:
        print_findings(each.path, each)
