"""Says what a finished job did."""

from collections.abc import Sequence
from typing import Protocol

from millpond.cli.output import print_json, print_table, print_warning, report, size
from millpond.client.results import result_of
from millpond.cluster.api.models import (
    Fault,
    Imported,
    Job,
    LeftOut,
    LostSetting,
    Moved,
    Repository,
    Revived,
    Synced,
    Verified,
)
from millpond.cluster.api.purges import NotReached, Purged
from millpond.cluster.errors import MillpondError
from millpond.tools.formatting import counted, printable

_SAFE_COPIES = 3


class Findings(Protocol):
    """What any kind of import says about one repository."""

    @property
    def left_out(self) -> Sequence[LeftOut]: ...

    @property
    def faults(self) -> Sequence[Fault]: ...

    @property
    def notes(self) -> Sequence[str]: ...


def print_result(job: Job, as_json: bool) -> None:
    if job.kind == "verify":
        _print_verification(job, as_json)
    else:
        report(job, as_json, _summary(job))
    if job.kind == "accept-dataloss" and not as_json:
        _print_lost_settings(result_of(job, Revived))
    if job.kind == "purge" and not as_json:
        print_not_reached(result_of(job, Purged).not_reached)
    if job.kind in ("import", "sync", "hydrate") and not as_json:
        print_findings(
            job.subject, result_of(job, Synced) if job.kind == "sync" else result_of(job, Imported)
        )


def print_findings(path: str, findings: Findings) -> None:
    for each in findings.left_out:
        print_warning(f"{path}: left out {each.ref}: {each.reason}")
    for fault in findings.faults:
        print_warning(f"{path}: accepted object {fault.object}: {fault.fault}: {fault.detail}")
    for note in findings.notes:
        print_warning(f"{path}: {note}")


def warn_of_few_copies(moved: str, storages: Sequence[str]) -> None:
    if len(storages) < _SAFE_COPIES:
        risk = "one lost disk loses it" if len(storages) == 1 else "it stops while either storage is down"
        print_warning(
            f"warning: the move leaves {moved} with only {counted(len(storages), 'copy', 'copies')}, so "
            f"{risk}; to avoid that, name three storages to `millpond repo move`"
        )


def print_not_reached(places: Sequence[NotReached]) -> None:
    for each in places:
        print(printable(f"Not reached: {each.name}: {each.detail}"))


def describe_setting(lost: LostSetting) -> str:
    return f"{lost.setting} goes from {lost.latest} back to {lost.revived}"


def _print_lost_settings(revived: Revived) -> None:
    for each in revived.lost_settings:
        print(printable(f"{each.path} has lost a setting: {describe_setting(each)}"))
    for path in revived.settings_unknown:
        print(printable(f"{path} may have lost settings that cannot be known"))
    if revived.lost_settings or revived.settings_unknown:
        print("Check them with `millpond repo show`, and set them again with `millpond repo update`.")


def _summary(job: Job) -> str:
    match job.kind:
        case "move" | "join":
            repository = result_of(job, Repository)
            return f"{repository.path} is on {', '.join(repository.storages)}"
        case "import":
            made = result_of(job, Imported)
            partial = f". It is partial, and loads blobs from {made.partial.origin}" if made.partial else ""
            return f"Imported {made.path} ({made.visibility}, on {made.default_branch}){partial}"
        case "sync":
            synced = result_of(job, Synced)
            if not (synced.created or synced.updated or synced.deleted):
                return f"Synced {job.subject}: no ref changed"
            others = f"{synced.updated} updated and {synced.deleted} deleted"
            return f"Synced {job.subject}: {counted(synced.created, 'ref', 'refs')} created, {others}"
        case "hydrate":
            return f"{result_of(job, Repository).path} holds all of its objects, and needs no origin"
        case "purge":
            purged = result_of(job, Purged)
            objects = counted(len(purged.objects), "object", "objects")
            detached = f". Detached: {', '.join(purged.detached)}" if purged.detached else ""
            repositories = counted(purged.repositories, "repository", "repositories")
            removed = f". Removed from the trash: {', '.join(purged.trash)}" if purged.trash else ""
            return f"Purged {objects} from {repositories}{detached}{removed}"
        case "accept-dataloss":
            revived = result_of(job, Revived)
            repositories = counted(revived.repositories, "repository", "repositories")
            deleted = f". Lost and deleted: {', '.join(revived.lost)}" if revived.lost else ""
            return f"Revived {repositories} on {', '.join(revived.storages)}{deleted}"
        case "drain" | "rebalance" | "repair":
            moved = result_of(job, Moved)
            work = f"{counted(moved.moves, 'move', 'moves')}, {size(moved.bytes)} copied"
            return f"Finished the {job.kind}: {work if moved.moves else 'nothing had to move'}"
    return f"Job {job.id} is {job.state}"


def _print_verification(job: Job, as_json: bool) -> None:
    verified = result_of(job, Verified)
    replicas = verified.replicas
    if as_json:
        print_json(job)
    else:
        print_table(
            ["STORAGE", "STATE", "FAULTS"],
            ([each.storage, each.state, "; ".join(each.faults) or None] for each in replicas),
        )
    if verified.problem:
        raise MillpondError(". ".join(verified.problem.splitlines()))
    # An older router does not set `problem`.
    if damaged := [each.storage for each in replicas if each.state == "damaged"]:
        raise MillpondError(f"{job.subject} is still damaged on {', '.join(damaged)}")
    if absent := [each.storage for each in replicas if each.state == "offline"]:
        raise MillpondError(
            f"{job.subject} could not be checked on {', '.join(absent)}; see `millpond status`"
        )
