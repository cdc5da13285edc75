"""`millpond dataloss`, `accept-dataloss`, `recover-catalog` and `acknowledge-restore`."""

import sys
from collections.abc import Iterator
from typing import Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_results import describe_setting
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson, NoWait, Yes
from millpond.cli.output import print_json, print_table, report
from millpond.cluster.api.models import Dataloss, StrandedRepository
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.tools.formatting import counted, printable


def dataloss(as_json: AsJson = False) -> None:
    """List what has lost its majority, and what each survivor holds."""
    losses = list(connect().list_dataloss())
    if as_json or not losses:
        report(losses, as_json, "Every storage set has its majority")
        return
    for loss in losses:
        state = f"has lost {', '.join(loss.lost)}" if loss.lost else "has no majority; see `millpond status`"
        print(printable(f"Storage set {loss.storage_set} {state}."))
        print_table(
            ["ID", "PATH", *(f"GENERATION ON {printable(name)}" for name in loss.survivors)],
            ([r.id, r.path, *map(_generations(r).get, loss.survivors)] for r in loss.repositories),
        )
        print()
    print("Bring the lost storages back if you can. If not: millpond accept-dataloss SET --from STORAGE")


def accept_dataloss(
    storage_set: Annotated[int, typer.Argument(metavar="SET", help="An id that `millpond dataloss` lists.")],
    storage: Annotated[
        str, typer.Option("--from", metavar="STORAGE", help="The survivor whose copies become the truth.")
    ],
    yes: Yes = False,
    no_wait: NoWait = False,
    as_json: AsJson = False,
) -> None:
    """Revive a storage set's repositories from one survivor, and give up the rest for good."""
    client = connect()
    loss = next((each for each in client.list_dataloss() if each.storage_set == storage_set), None)
    if loss is None:
        raise NotFound(f"no storage set {storage_set} has lost its majority; see `millpond dataloss`")
    if storage not in loss.survivors:
        survivors = ", ".join(loss.survivors) or "none"
        raise InvalidRequest(
            f"{storage} is not a survivor of storage set {storage_set} (survivors: {survivors})"
        )
    for line in _consequences(loss, storage):
        print(printable(line), file=sys.stderr)
    if not yes:
        confirm(f"Revive it from {storage}? This cannot be undone.", "nothing was changed")
    follow_job(client, client.accept_dataloss(storage_set, storage, confirm=True), no_wait, as_json)


def acknowledge_restore(as_json: AsJson = False) -> None:
    """End the warning that the database has gone back in time. Check the tokens and webhooks first."""
    connect().acknowledge_restore()
    report({"acknowledged": True}, as_json, "The warning that the database went back in time is over")


def recover_catalog(as_json: AsJson = False) -> None:
    """Rebuild the catalog from the nodes: in an empty database, or where `status` asks for it."""
    recovered = connect().recover_catalog()
    if as_json:
        print_json(recovered)
        return
    print(
        f"Recovered {counted(recovered.repositories, 'repository', 'repositories')}, "
        f"{counted(recovered.networks, 'network', 'networks')} and "
        f"{counted(recovered.storage_sets, 'storage set', 'storage sets')}"
    )
    for warning in recovered.warnings:
        print(f"millpond: warning: {printable(warning)}", file=sys.stderr)


def _consequences(loss: Dataloss, storage: str) -> Iterator[str]:
    repositories = counted(len(loss.repositories), "repository", "repositories")
    yield f"Storage set {loss.storage_set} has {repositories}, and will never be used again."
    even = f", even if {' or '.join(loss.lost)} comes back" if loss.lost else ""
    yield f"Whatever did not reach {storage} will be lost{even}."
    for repository in loss.repositories:
        generations = _generations(repository)
        kept, best = generations.get(storage), max(generations, key=generations.__getitem__, default=None)
        better = f" ({best} has generation {generations[best]})" if best else ""
        if kept is None:
            yield f"  {repository.path} will be deleted, as {storage} has no usable copy{better}"
        elif kept < max(generations.values()):
            yield f"  {repository.path} will go back to generation {kept}{better}"
    yield from _settings_at_risk(loss, storage)


def _settings_at_risk(loss: Dataloss, storage: str) -> Iterator[str]:
    copies = [
        (each.path, copy) for each in loss.repositories for copy in each.copies if copy.storage == storage
    ]
    if any(copy.lost_settings is None for _, copy in copies):
        yield f"This router cannot tell which settings, such as a protection, changed after {storage}'s copy."
        return
    for path, copy in copies:
        for each in copy.lost_settings or ():
            yield f"  {path} will lose a setting: {describe_setting(each)}"
        if copy.settings_unknown:
            yield f"  {path} may lose settings that cannot be known: nothing in reach records its last change"


def _generations(repository: StrandedRepository) -> dict[str, int]:
    return {copy.storage: copy.generation for copy in repository.copies if copy.generation is not None}
