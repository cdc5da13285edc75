"""`millpond repo purge` and `millpond block`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import print_not_reached
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson, NoWait, Repo, Yes
from millpond.cli.output import local_time, print_json, print_table, print_warning, report
from millpond.cluster.api.purges import Holder, PurgePreview, parse_id
from millpond.tools.formatting import counted

app = typer.Typer(
    help="List and lift the blocks of purged objects.",
    epilog="Example: millpond block list",
    no_args_is_help=True,
)


def purge(
    repo: Repo,
    objects: Annotated[
        list[str],
        typer.Argument(metavar="OID...", help="Whole ids, as `git rev-parse COMMIT:FILE` gives them."),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the refs that reach them.")] = False,
    detach: Annotated[
        bool, typer.Option("--detach", help="Repositories with such refs leave, and keep their copies.")
    ] = False,
    allow_unknown: Annotated[
        bool, typer.Option("--allow-unknown", help="Also block ids that no repository has.")
    ] = False,
    yes: Yes = False,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Remove objects, such as a leaked secret, from a whole network or family of forks, and block them."""
    client, oids = connect(), list(dict.fromkeys(map(parse_id, objects)))
    if dry_run:
        _print_preview(client.preview_purge(repo, oids), as_json)
        return
    # By id, because the path may pass to another repository while the user is being asked.
    repository = client.get_repository(repo)
    if not yes:
        question = (
            f"Remove {counted(len(oids), 'object', 'objects')} from {repository.path} and its relatives"
        )
        trash = ", ".join(client.preview_purge(repository.id, oids).trash)
        confirm(
            f"{question}{', and detach those that need them' * detach}? "
            f"{f'That also removes {trash} from the trash. ' * bool(trash)}This cannot be undone.",
            "nothing was done",
        )
    job = client.purge_objects(repository.id, oids, detach=detach, allow_unknown=allow_unknown)
    follow_job(client, job, no_wait, as_json)


@app.command("list", epilog="Example: millpond block list --json")
def list_blocks(as_json: AsJson = False) -> None:
    """List the purged objects that may not come back."""
    blocks = list(connect().list_blocks())
    if as_json:
        print_json(blocks)
        return
    print_table(
        ["OBJECT", "PURGED FROM", "AT", "REPOSITORIES"],
        ([each.object, each.purged_from, local_time(each.purged_at), each.repositories] for each in blocks),
    )


@app.command(epilog="Example: millpond block lift 8ab686eafeb1f44702738c8b0f24f2567c36da6d")
def lift(
    object_id: Annotated[str, typer.Argument(metavar="OID", help="As `block list` shows it.")],
    as_json: AsJson = False,
) -> None:
    """Let a purged object be stored again, in every repository."""
    oid = parse_id(object_id)
    connect().lift_block(oid)
    report({"object": oid}, as_json, f"Lifted the block of {oid}")


def _print_preview(preview: PurgePreview, as_json: bool) -> None:
    if as_json:
        print_json(preview)
        return
    searched = counted(preview.repositories, "repository", "repositories")
    if preview.holders:
        print_table(["REPOSITORY", "REF"], _rows(preview.holders))
        print(
            f"These refs reach the objects ({searched} searched). Rewrite or delete them, or give --detach."
        )
    else:
        print(f"No ref reaches the objects ({searched} searched).")
    if preview.trash:
        print(
            f"The purge would remove these from the trash, whose refs reach them: {', '.join(preview.trash)}"
        )
    for oid in preview.unknown:
        print_warning(f"warning: none of them has {oid}")
    print_not_reached(preview.not_reached)


def _rows(holders: Sequence[Holder]) -> list[list[str]]:
    rows: list[list[str]] = []
    for holder in holders:
        more = holder.ref_count - len(holder.refs)
        rows += ([holder.path, ref] for ref in [*holder.refs, *[f"and {more} more"] * bool(more)])
    return rows
