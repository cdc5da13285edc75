"""Recovers what it can from one member's log and disk, when its set has lost its majority for good."""

from msgspec.structs import replace

from millpond.cluster.raft import Group
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.repositories import Change
from millpond.node.replicas.applier import Applier


async def prepare_revival(group: Group[Decision], applier: Applier) -> None:
    """The group never runs again. This may be repeated."""
    await group.stop()
    await applier.try_all()
    # This node may have been part of the majority that acknowledged these, without hearing so.
    for index, term, command in group.take_unapplied():
        applier.apply(index, term, command)
        await applier.try_all()

    # Where a pack never arrived, the last version that was whole is better than none.
    repositories = applier.state.repositories
    for replica in list(applier.replicas.values()):
        whole = replica.applied
        if whole and whole is not replica.target and not replica.deleted:
            repositories.commit(Change(replica.target, whole))
            replica.jump_to(whole)
    # A member that went back may be older than a prune of its pool, which it must not wait for.
    for replica in list(applier.replicas.values()):
        record = replica.target
        pool = repositories.records.get(record.network.pool_id) if record.network else None
        if (
            pool
            and record.network
            and not replica.deleted
            and record.network.pool_generation < pool.pruned_at
        ):
            after = replace(record, network=replace(record.network, pool_generation=pool.pruned_at))
            repositories.commit(Change(record, after))
            replica.jump_to(after)
    # The second try is for the members of a pool that needed the first.
    for _ in range(2):
        await applier.try_all()
