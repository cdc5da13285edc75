"""Judges the replicas of one repository against its log and against each other. It does no I/O."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal

from millpond.cluster.api import models
from millpond.cluster.rpc.messages import DiskCopy, ReplicaStatus, Summary
from millpond.router.fleet.diagnosis import RESCUE, MemberReport, absence, differing
from millpond.router.fleet.health import listed

_State = Literal["current", "behind", "damaged", "offline"]


def replica_states(
    set_id: int,
    members: Sequence[MemberReport],
    statuses: Mapping[str, ReplicaStatus],
    summary: Summary,
    pool: Summary | None,
) -> list[models.Replica]:
    """`statuses` has, by name, those that answered."""
    odd = differences(statuses)

    def state_of(member: MemberReport) -> tuple[_State, str | None]:
        name = member.storage.name
        # It may have joined the set since it was last polled.
        is_new = member.history is None and name in statuses
        if not is_new and (absent := absence(set_id, member, has_majority=True)):
            return "behind" if absent.kind == "rolled_back" else "offline", absent.text
        if (status := statuses.get(name)) is None:
            return "offline", f"{name} did not answer; try again, or see its log"
        if status.damage:
            all_damaged = all(each.damage for each in statuses.values())
            remedy = (
                f"no other copy can be read, so {RESCUE}" if all_damaged else "it fetches another by itself"
            )
            return "damaged", f"{name} has set its copy aside ({status.damage}); {remedy}"
        if name in odd:
            return "damaged", odd[name]
        if _has(status.replica, summary) and _has(status.pool, pool):
            return "current", None
        return "behind", f"{name} has yet to catch up with the log; if that lasts, see `millpond status`"

    return [_replica(each.storage.name, *state_of(each), statuses.get(each.storage.name)) for each in members]


def differences(statuses: Mapping[str, ReplicaStatus]) -> dict[str, str]:
    """Cause and remedy for each whose checksum is not that of most others at the same generation."""
    found = {}
    for what in ("pool", "copy"):
        checksums: dict[int, dict[str, str]] = defaultdict(dict)
        for name, status in statuses.items():
            if copy := status.pool if what == "pool" else status.replica:
                checksums[copy.generation][name] = copy.checksum
        for generation, by_name in checksums.items():
            # A member that has just joined another network has another pool, whose generations say nothing.
            if what == "pool" and len({_position(statuses[name]) for name in by_name}) > 1:
                continue
            votes = Counter(by_name.values())
            odd = [name for name, checksum in by_name.items() if 2 * votes[checksum] <= len(by_name)]
            for name in odd:
                others = listed([other for other in by_name if by_name[other] != by_name[name]])
                cause = f"{name}'s {what} differs from that on {others}, at generation {generation}"
                found[name] = f"{cause}; {differing(list(by_name), odd)}"
    return found


def _position(status: ReplicaStatus) -> str | None:
    return status.pool.relative_path if status.pool else None


def _replica(name: str, state: _State, problem: str | None, status: ReplicaStatus | None) -> models.Replica:
    copy, pool = (status.replica, status.pool) if status else (None, None)
    return models.Replica(
        storage=name,
        state=state,
        generation=copy.generation if copy else None,
        checksum=copy.checksum if copy else None,
        relative_path=copy.relative_path if copy else None,
        pool=models.PoolReplica(pool.generation, pool.checksum, pool.relative_path) if pool else None,
        problem=problem,
    )


def _has(copy: DiskCopy | None, wanted: Summary | None) -> bool:
    return wanted is None or (copy is not None and copy.generation >= wanted.generation)
