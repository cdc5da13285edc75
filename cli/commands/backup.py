"""`millpond backup` and `millpond restore`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from millpond.cli.commands.bulk_output import fail_on, progress_meter
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.output import local_time, print_json, print_table, print_warning, report, size
from millpond.cluster.errors import InvalidRequest
from millpond.tools.backup.format import Damaged
from millpond.tools.formatting import counted

if TYPE_CHECKING:
    from millpond.tools.backup.check import Overview

app = typer.Typer()

Folder = Annotated[
    str, typer.Argument(metavar="DIR", help="The backup directory: a folder, or s3://BUCKET/PREFIX.")
]
KeyFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        envvar="MILLPOND_BACKUP_KEY_FILE",
        readable=False,
        help="The key that encrypts DIR. Or put the key itself in MILLPOND_BACKUP_KEY.",
    ),
]

_BACKUP_EXAMPLES = """Examples:

millpond backup /srv/backup --keep 14

millpond backup s3://backups/git --key-file backup.key --quick

millpond backup /srv/backup --check
"""
_RESTORE_EXAMPLES = """Examples:

millpond restore /srv/backup

millpond restore /srv/backup acme/app --backup 12 --as acme/app-last-week

millpond restore s3://backups/git --key-file backup.key --with-access
"""


@app.command(rich_help_panel="Recover", epilog=_BACKUP_EXAMPLES)
def backup(
    folder: Folder,
    keep: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Then delete all but the newest N backups.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Trust the files that DIR has, without reading them.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Take none, but check every byte in DIR. Needs no cluster.")
    ] = False,
    listing: Annotated[bool, typer.Option("--list", help="Take none, but list those in DIR.")] = False,
    key_file: KeyFile = None,
    as_json: AsJson = False,
) -> None:
    """Back up every repository while the cluster runs. Only what DIR lacks is copied."""
    from millpond.tools.backup.check import check_backups, list_backups

    if check + listing + (quick or keep is not None) > 1:
        raise InvalidRequest(
            "--check and --list take no backup, and go with no other option but --key-file and --json"
        )
    key = _key(key_file)
    if listing:
        _show(list_backups(folder, key=key), as_json)
    elif check:
        with progress_meter() as meter:
            overviews = check_backups(folder, meter, key=key)
        _show(overviews, as_json)
    else:
        _take(folder, keep, quick, key, as_json)


@app.command(rich_help_panel="Recover", epilog=_RESTORE_EXAMPLES)
def restore(
    folder: Folder,
    repositories: Annotated[
        list[str] | None,
        typer.Argument(metavar="[REPO]...", help="Only these, by their paths or ids in the backup."),
    ] = None,
    to: Annotated[str | None, typer.Option("--as", metavar="PATH", help="Give REPO another path.")] = None,
    number: Annotated[
        int | None, typer.Option("--backup", metavar="N", help="Use this backup, and not the newest.")
    ] = None,
    skip_existing: Annotated[
        bool, typer.Option("--skip-existing", help="Do not count a path that is taken as a failure.")
    ] = False,
    with_access: Annotated[
        bool,
        typer.Option(
            "--with-access",
            help="Also restore the tokens, SSH keys, issuers and webhooks, revoked since or not. "
            "With REPO, only its webhooks.",
        ),
    ] = False,
    key_file: KeyFile = None,
    as_json: AsJson = False,
) -> None:
    """Bring repositories back from a backup. One that exists is never replaced."""
    from millpond.tools.backup.restore import restore_backup

    if to is not None and not repositories:
        raise InvalidRequest("--as needs the repository to restore: millpond restore DIR REPO --as PATH")
    client = connect()
    with progress_meter() as meter:
        result = restore_backup(
            client,
            folder,
            backup=number,
            repositories=repositories or (),
            key=_key(key_file),
            with_access=with_access,
            to=to,
            skip_existing=skip_existing,
            meter=meter,
        )
    sentence = f"Restored {_repositories(len(result.restored))} from backup {result.backup}."
    if result.already_restored:
        sentence += f" An earlier run had restored {len(result.already_restored)}."
    if result.skipped:
        sentence += f" Skipped {counted(len(result.skipped), 'that exists', 'that exist')}."
    if added := result.access:
        counts = {
            "token": added.tokens,
            "SSH key": added.keys,
            "issuer": added.issuers,
            "webhook": added.webhooks,
        }
        sentence += f" Added {', '.join(counted(count, noun, noun + 's') for noun, count in counts.items())}."
    report(result, as_json, sentence)
    for note in () if as_json else result.notes:
        print_warning(note)
    fail_on(result.failed, "not restored")


def _key(file: Path | None) -> str | None:
    """An empty variable is refused, so that a script which has lost its key does not go on without one."""
    from millpond.tools.backup.keys import read_key

    if file is None and os.environ.get("MILLPOND_BACKUP_KEY_FILE") == "":
        raise InvalidRequest("MILLPOND_BACKUP_KEY_FILE is empty; name the key's file, or unset it")
    return read_key(file) if file else os.environ.get("MILLPOND_BACKUP_KEY")


def _take(folder: str, keep: int | None, quick: bool, key: str | None, as_json: bool) -> None:
    from millpond.tools.backup.take import take_backup

    client = connect()
    with progress_meter() as meter:
        taken = take_backup(client, folder, keep=keep, quick=quick, meter=meter, key=key)
    sentence = (
        f"Backup {taken.backup} holds {_repositories(taken.repositories)} in {size(taken.bytes)}. "
        f"Copied {size(taken.bytes_copied)}."
    )
    if taken.files_mended:
        sentence += f" Mended {counted(taken.files_mended, 'damaged file', 'damaged files')}."
    if taken.removed:
        removed = counted(len(taken.removed), "older backup", "older backups")
        sentence += f" Deleted {removed}, which freed {size(taken.bytes_freed)}."
    report(taken, as_json, sentence)
    for warning in taken.warnings:
        print_warning(warning)
    fail_on(taken.missed, "not backed up")


def _show(overviews: Sequence["Overview"], as_json: bool) -> None:
    if as_json:
        print_json(overviews)
    else:
        print_table(
            ["BACKUP", "FINISHED", "REPOSITORIES", "CLUSTER", "STATE"],
            (
                [
                    each.backup,
                    local_time(each.finished_at),
                    each.repositories,
                    each.cluster_id and each.cluster_id[:8],
                    each.state,
                ]
                for each in overviews
            ),
        )
    for each in overviews:
        for fault in each.faults:
            print_warning(": ".join(filter(None, [f"backup {each.backup}", fault.path, fault.message])))
    if any(each.faults for each in overviews):
        raise typer.Exit(Damaged.exit_code)


def _repositories(count: int) -> str:
    return counted(count, "repository", "repositories")
