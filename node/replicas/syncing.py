"""Makes a set's replicas and files durable, so that the log need not hold them."""

import asyncio

from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.threads import blocking
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.directory import SYNCED_NAMES
from millpond.node.replicas.replica import Replica
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore

_AT_ONCE = 4
"""Their syncs share a commit of the file system's journal."""
_PER_SYNC = 1024
_REPLICA_TIMEOUT = 120.0


async def sync_replicas(context: ReplicaContext, index: int) -> frozenset[int]:
    """Return the ids of those that are marked damaged. What is synced stays so if this is cut short."""
    goals = {replica: replica.target.generation for replica in context.unsynced | context.behind}
    context.unsynced.clear()
    try:
        waiting = list(goals)
        for start in range(0, len(waiting), _PER_SYNC):
            batch = {replica: goals[replica] for replica in waiting[start : start + _PER_SYNC]}
            for replica in await _sync(context, batch):
                del goals[replica]
        damaged = {replica.target.id for replica in goals}
    except BaseException:
        context.unsynced.update(goals)
        raise
    await blocking(context.store.sync, index)
    await blocking(context.lfs_store.sync)
    return frozenset(damaged)


async def _sync(context: ReplicaContext, goals: dict[Replica, int]) -> list[Replica]:
    """Return those that are now durable at their goal, or deleted."""
    queue, ready = iter(goals.items()), []

    async def work() -> None:
        for replica, generation in queue:
            async with asyncio.timeout(_REPLICA_TIMEOUT):
                if await replica.prepare_sync(generation):
                    ready.append(replica)

    await together(work() for _ in range(_AT_ONCE))
    written = [replica for replica in ready if not replica.deleted]
    failures = await blocking(_sync_directories, written, context.store)
    failures = {replica: error for replica, error in failures.items() if not replica.deleted}
    for replica, error in failures.items():
        replica.mark_damaged(error)
    return [replica for replica in ready if replica not in failures]


def _sync_directories(replicas: list[Replica], store: FileStore) -> dict[Replica, OSError]:
    """A sync is never tried again, because the kernel reports a failed write only once."""
    try:
        is_synced = len(replicas) * len(SYNCED_NAMES) >= disk.MANY_TO_SYNC and store.sync_file_system()
    except OSError as error:
        return dict.fromkeys(replicas, error)
    failures = {}
    for replica in replicas:
        try:
            replica.directory.finish_sync(has_synced_file_system=is_synced)
        except OSError as error:
            failures[replica] = error
    return failures
