"""Says what is wrong with a storage set and what to do, from its members' reports. It does no I/O."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from millpond.cluster.api.models import HealthProblem, ProblemKind
from millpond.cluster.rpc.messages import STUCK_AFTER, ReplicaFault, Storage
from millpond.cluster.state import trash
from millpond.router.fleet.health import are_down, listed, majority
from millpond.router.fleet.member_history import History

_MOST_NAMED = 5
_LONG = f"over {STUCK_AFTER:.0f} s"
START_IT = "start it, or run `millpond doctor --config FILE` on its machine"
REPLACE_IT = "stop it, move its data directory aside, and start it with an empty one"
NO_STORAGE_KNOWN = (
    "start the nodes or, if they have run before, check `database_url`: a database that knows none of them "
    "is the wrong one, or was lost and needs `millpond recover-catalog`"
)
RESCUE = (
    "rescue what stock git can read from the directories that `millpond repo replicas` lists, "
    "or restore from a backup"
)


@dataclass(frozen=True)
class MemberReport:
    """What is known of one storage in a set."""

    storage: Storage
    online: bool
    history: History | None = None
    """None unless it is online and runs the set."""
    replaced: bool = False
    """The catalog has replaced it. Unlike `SetHealth.replaced`, its successor need not exist any more."""
    low_on_disk: bool = False


@dataclass
class Diagnosis:
    """What is wrong with one storage set, and which of its repositories that affects."""

    problems: list[HealthProblem] = field(default_factory=list)
    unserved: set[int] = field(default_factory=set)
    """The repositories of which no copy can be read, though the set has a leader."""
    weakened: set[int] = field(default_factory=set)
    """The repositories of which at least one copy cannot be read."""
    is_weak: bool = False
    """A member that is up trails the log or differs from the others, which concerns every repository."""


def degraded(kind: ProblemKind, cause: str, remedy: str) -> HealthProblem:
    return HealthProblem("degraded", kind, cause, remedy)


def unavailable(kind: ProblemKind, cause: str, remedy: str) -> HealthProblem:
    return HealthProblem("unavailable", kind, cause, remedy)


def cause_and_remedy(text: str) -> tuple[str, str | None]:
    """Of a message that gives the cause first, and ends it with a full stop or else a semicolon."""
    cause, _, remedy = text.partition(". " if ". " in text else "; ")
    return cause, _continued(remedy) or None


def _continued(sentence: str) -> str:
    return (sentence[:1].lower() + sentence[1:]).rstrip(".")


def some_of(names: Sequence[str], count: int = 0) -> str:
    """`count` is how many there are, if that is more than are named."""
    shown, count = names[:_MOST_NAMED], max(count, len(names))
    return listed([*shown, f"{count - len(shown)} more"] if count > len(shown) else shown)


def offline(name: str) -> HealthProblem:
    return degraded("offline", f"{name} is offline", START_IT)


def low_disk(name: str) -> HealthProblem:
    cause = f"{name} is low on disk, and takes no new data"
    return degraded("low_disk", cause, "free some space, or add a node and run `millpond rebalance`")


def kept_copy(name: str, set_id: int, folder: str) -> HealthProblem:
    cause = f"{name} keeps its copy of retired storage set {set_id}, which may have pushes that the set lost"
    remedy = f"push what is missing from the bare repositories in {folder}, and then delete that folder"
    return HealthProblem("healthy", "kept_copy", cause, remedy)


def diagnose(set_id: int, members: Sequence[MemberReport], wanted: int = 0) -> Diagnosis:
    serving = {
        each.storage: history
        for each in members
        if (history := each.history) and history.latest.failure is None and history.latest.rolled_back is None
    }
    has_majority = len(serving) >= majority(len(members))
    found, out_of_step = Diagnosis(), list(_diverged(set_id, serving))
    if not has_majority:
        found.problems.append(_no_majority(set_id, members, len(serving)))
    elif not _has_leader(serving):
        cause = f"storage set {set_id} has no leader, though {_names(serving)} can be reached"
        remedy = "if that lasts, run `millpond doctor --config FILE` on each, to see if they reach each other"
        if down := [each.storage.name for each in members if not each.online]:
            # A member that lacks an entry which is known to be committed does not stand for election.
            remedy = f"start {listed(down)}, which may have newer data, and {remedy}"
        found.problems.append(unavailable("no_leader", cause, remedy))
    else:
        # Without a leader nothing can catch up, and these would only hide the cause.
        _check_replicas(set_id, serving, found)
        out_of_step += _lagging(set_id, serving)
    found.problems += out_of_step
    found.is_weak = bool(out_of_step)
    found.problems += filter(None, (absence(set_id, each, has_majority) for each in members))
    found.problems += (low_disk(each.storage.name) for each in members if each.low_on_disk)
    if wanted > len(members):
        cause = f"storage set {set_id} has {len(members)} of the {wanted} storages that it should have"
        remedy = "bring nodes back or add some, and a repair job makes the missing copies"
        found.problems.append(degraded("too_few_copies", cause, remedy))
    return found


def absence(set_id: int, member: MemberReport, has_majority: bool) -> HealthProblem | None:
    """Why the member does not count towards the majority. None if it does."""
    name = member.storage.name
    if member.replaced:
        otherwise = "a repair job makes new copies" if has_majority else "see `millpond dataloss`"
        return degraded(
            "replaced",
            f"{name} was replaced by an empty data directory",
            "if its disk was only not mounted, put the mount back and restart the node, "
            f"and if the disk is lost, {otherwise}",
        )
    if not member.online:
        return offline(name)
    if member.history is None:
        return degraded("stopped", f"{name} does not run storage set {set_id}", "if that lasts, see its log")
    report = member.history.latest
    if report.failure is not None and report.has_diverged:
        why, _, remedy = report.failure.rpartition(". ")
        return degraded(
            "diverged", f"{name} has diverged from storage set {set_id}: {why}", _continued(remedy)
        )
    if report.failure is not None:
        otherwise = (
            f"if it stops again, {REPLACE_IT}" if has_majority else "leave its data directory as it is"
        )
        return degraded(
            "stopped",
            f"{name} no longer runs storage set {set_id}: {report.failure.rstrip('.')}",
            f"remove the cause and restart the node, and {otherwise}",
        )
    if report.rolled_back is not None:
        return degraded(
            "rolled_back",
            f"{name} has gone back to older data, and does not count in storage set {set_id}: "
            f"{report.rolled_back.rstrip('.')}",
            "it counts again once it has caught up with a leader, so start any storage that is down"
            if has_majority
            else "keep its data directory until the set has a majority again, or has been revived",
        )
    return None


def differing(names: Sequence[str], odd: Sequence[str]) -> str:
    """What to do about members whose records differ. `odd` are those that agree with no majority."""
    if len(odd) < len(names):
        return f"the others agree, so for {listed(odd)}: {REPLACE_IT}"
    return (
        "copy their data directories, compare them with stock git, and start the wrong one with an empty one"
    )


def _no_majority(set_id: int, members: Sequence[MemberReport], serving: int) -> HealthProblem:
    down = [each.storage.name for each in members if not each.online and not each.replaced]
    cause = f"storage set {set_id} has no majority, with {serving} of its {len(members)} storages in service"
    cause += f" ({are_down(down)})" if down else ""
    if any(each.history and each.history.latest.rolled_back for each in members):
        # Those that went back do not vote, so even the storage with the newest data may not be enough.
        remedy = (
            f"run `millpond accept-dataloss {set_id} --from STORAGE` "
            "with the one that `millpond dataloss` shows furthest along"
        )
        if not all(each.online for each in members):
            remedy = f"start the storage that has the newest data or, if it is lost for good, {remedy}"
    elif any(each.replaced for each in members):
        remedy = (
            "put any missing mount back and restart its node or, if disks are lost, see `millpond dataloss`"
        )
    else:
        remedy = "bring the others back or, if they are lost for good, see `millpond dataloss`"
    return unavailable("no_majority", cause, remedy)


def _has_leader(serving: dict[Storage, History]) -> bool:
    reports = [history.latest for history in serving.values()]
    _, leader = max(((each.term, each.leader) for each in reports if each.leader), default=(0, None))
    return any(storage.id == leader for storage in serving)


def _check_replicas(set_id: int, serving: dict[Storage, History], found: Diagnosis) -> None:
    faults = {
        storage: {each.repository_id: each for each in report.first}
        if (report := history.latest.faults)
        else {}
        for storage, history in serving.items()
    }
    first, *others = faults.values()
    everywhere = [each for n, each in first.items() if each.path and all(n in other for other in others)]
    found.unserved |= {each.repository_id for each in everywhere if trash.is_live(each.path)}
    found.weakened |= {
        n for each in faults.values() for n, fault in each.items() if trash.is_live(fault.path)
    }
    if damaged := [
        each for each in everywhere if all(of[each.repository_id].damage for of in faults.values())
    ]:
        cause = f"{_labels(damaged)} cannot be served: every reachable copy is damaged ({damaged[0].damage})"
        found.problems.append(unavailable("damaged", cause, f"start any storage that is down, or {RESCUE}"))
    if waiting := [each for each in everywhere if each not in damaged]:
        cause = (
            f"{_labels(waiting)} cannot be served: every reachable copy is stuck behind the log, or damaged"
        )
        found.problems.append(unavailable("behind", cause, f"see the disks and logs of {_names(serving)}"))
    for storage, history in serving.items():
        found.problems += _faults_of(set_id, storage.name, history, found.unserved)


def _faults_of(
    set_id: int, name: str, history: History, reported: Collection[int]
) -> Iterator[HealthProblem]:
    report, wait = history.latest, "unless it is copying something large, see its disk and its log"
    if report.faults is None:
        # An older release only counts them, and in a busy set some are always on their way.
        if history.lasts(lambda each: each.replicas_behind > 0 and each.applied == report.applied):
            cause = f"{name} has had replicas of storage set {set_id} behind or damaged for {_LONG}"
            yield degraded("behind", cause, wait)
        return
    rest = [each for each in report.faults.first if each.repository_id not in reported]
    already_reported = [each for each in report.faults.first if each.repository_id in reported]
    if damaged := [each for each in rest if each.damage]:
        count = report.faults.damaged - sum(each.damage is not None for each in already_reported)
        yield degraded(
            "damaged",
            f"{name} has set its copy of {_labels(damaged, count)} aside as damaged ({damaged[0].damage})",
            "it fetches another from a peer by itself, and if that lasts, run `millpond repo verify`",
        )
    if stuck := [each for each in rest if not each.damage]:
        count = report.faults.stuck - sum(each.damage is None for each in already_reported)
        yield degraded("behind", f"{name} has been behind on {_labels(stuck, count)} for {_LONG}", wait)


def _lagging(set_id: int, serving: dict[Storage, History]) -> Iterator[HealthProblem]:
    remedy = "run `millpond doctor --config FILE` on its machine, to see if it reaches the other nodes"
    for storage, history in serving.items():
        applied = history.latest.applied
        if applied < max(each.applied_by(history.heard_at - STUCK_AFTER) for each in serving.values()):
            furthest = max(each.latest.applied for each in serving.values())
            cause = (
                f"{storage.name} is {_LONG} behind the log of storage set {set_id}, "
                f"at entry {applied} of {furthest}"
            )
            yield degraded("behind", cause, f"unless it is catching up, {remedy}")
        elif history.lasts(lambda report: report.leader is None):
            cause = f"{storage.name} has not heard from the leader of storage set {set_id} for {_LONG}"
            yield degraded("behind", cause, remedy)


def _diverged(set_id: int, serving: dict[Storage, History]) -> Iterator[HealthProblem]:
    agreements = {(a, b): serving[a].agrees_with(serving[b]) for a, b in combinations(serving, 2)}
    disagreeing = [
        each for each in serving if any(each in pair and v is False for pair, v in agreements.items())
    ]
    if disagreeing:
        agreeing = {
            each: sum(each in pair and v is True for pair, v in agreements.items()) for each in disagreeing
        }
        odd = [each.name for each in disagreeing if 1 + agreeing[each] < majority(len(serving))]
        names = [each.name for each in disagreeing]
        cause = (
            f"the replicas of storage set {set_id} differ between {listed(names)} at the same point in the "
            "log, and `millpond repo replicas` shows it for each repository that does"
        )
        yield degraded("diverged", cause, differing(names, odd or names))


def _names(storages: Iterable[Storage]) -> str:
    return listed([each.name for each in storages])


def _labels(faults: Sequence[ReplicaFault], count: int = 0) -> str:
    return some_of([trash.label(each.path or f"pool {each.repository_id}") for each in faults], count)
