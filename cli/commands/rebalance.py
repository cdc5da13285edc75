"""`millpond rebalance`."""

from typing import Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson, NoWait
from millpond.cli.output import print_json, print_table, size
from millpond.cluster.api.models import Plan, PlannedMove
from millpond.tools.formatting import counted


def rebalance(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan, and move nothing.")] = False,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Even out disk use, and spread repositories over zones and parallel sets."""
    client = connect()
    if not dry_run:
        follow_job(client, client.rebalance(), no_wait, as_json)
    elif as_json:
        print_json(client.plan_rebalance())
    else:
        _print_plan(client.plan_rebalance())


def _print_plan(plan: Plan) -> None:
    if plan.moves:
        print_table(
            ["PATH", "REPOSITORIES", "COPIES", "FROM", "TO"],
            ([m.path, m.repositories, size(m.bytes), *_ends_of(m)] for m in plan.moves),
        )
        print()
    print_table(
        ["STORAGE", "BEFORE", "AFTER"],
        ([each.name, size(each.bytes_before), size(each.bytes_after)] for each in plan.storages),
    )
    print()
    if plan.moves:
        print(
            f"{counted(len(plan.moves), 'move', 'moves')} would copy {size(plan.bytes)}. Nothing was moved."
        )
    else:
        print("No move is worth making.")


def _ends_of(move: PlannedMove) -> tuple[str, str]:
    if move.source != move.target:
        return ",".join(move.source), ",".join(move.target)
    return f"set {move.source_set}", "a new set" if move.target_set is None else f"set {move.target_set}"
