"""Which replicas of a set this node cannot serve, for its status."""

import heapq
from collections.abc import Iterable

from millpond.cluster.rpc.messages import STUCK_AFTER, ReplicaFault, ReplicaFaults
from millpond.cluster.state.repositories import RepositoryTable
from millpond.node.replicas.replica import Replica

_MAX_LISTED = 200
"""A status is sent to every router up to twice a second."""
_LONGEST_REASON = 200


def find_faults(repositories: RepositoryTable, behind: Iterable[Replica]) -> ReplicaFaults:
    damage: dict[int, str | None] = {}
    for replica in behind:
        record = replica.target
        if replica.deleted:
            continue
        if replica.damage and record.is_pool:
            reason = f"its pool: {replica.damage[:_LONGEST_REASON]}"
            damage |= dict.fromkeys(repositories.pool_members.get(record.id, ()), reason)
        elif replica.damage:
            damage[record.id] = replica.damage[:_LONGEST_REASON]
        elif replica.stalled_for >= STUCK_AFTER:
            damage.setdefault(record.id, None)
    # The lowest ids, so that members with the same faults list the same ones.
    listed = heapq.nsmallest(_MAX_LISTED, damage.keys() & repositories.records.keys())
    stuck = sum(reason is None for reason in damage.values())
    return ReplicaFaults(
        damaged=len(damage) - stuck,
        stuck=stuck,
        first=tuple(ReplicaFault(n, repositories.records[n].path, damage[n]) for n in listed),
    )
