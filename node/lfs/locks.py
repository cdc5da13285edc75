"""A repository's LFS locks. They are in one file, which the record lists and each change replaces."""

import time
from collections.abc import Callable
from functools import partial
from itertools import islice

import msgspec

from millpond.cluster.errors import TooLarge, Unavailable
from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.lfs import Lock
from millpond.cluster.rpc.messages import GitRequest, Nothing
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import SetLfsLocks
from millpond.cluster.state.records import Repository
from millpond.node.consensus.proposer import was_accepted
from millpond.node.context import SetContext
from millpond.node.storage import disk

MAX_BYTES = 4 * 1024 * 1024

_FORMAT = b"\1"
"""MessagePack follows it: the locks in the order of their paths, each as its id, path, owner and time."""
_MAX_TRIES = 5


async def select(context: SetContext, request: lfs.LocksRequest) -> lfs.Locks:
    locks = await _read(context, (await context.route_check.for_read(request.route)).record)
    wanted = (
        each
        for each in locks
        if request.path in (None, each.path)
        and request.id in (None, each.id)
        and each.path > (request.after or "")
    )
    found = list(islice(wanted, request.limit + 1))
    return lfs.Locks(found[: request.limit], len(found) > request.limit)


async def lock(context: SetContext, request: lfs.LockRequest) -> lfs.Locked:
    # From the request's id, so that a repeat after a failover knows its own lock.
    new = Lock(request.route.request_id[:16], request.path, request.owner, int(time.time()))

    def with_lock(locks: list[Lock]) -> list[Lock]:
        is_taken = any(each.path == new.path for each in locks)
        return locks if is_taken else sorted([*locks, new], key=lambda each: each.path)

    held = next(each for each in await _change(context, request.route, with_lock) if each.path == new.path)
    return lfs.Locked(held, held.id == new.id)


async def unlock(context: SetContext, request: lfs.UnlockRequest) -> Nothing:
    await _change(context, request.route, lambda locks: [each for each in locks if each.id != request.id])
    return Nothing()


async def _change(
    context: SetContext, route: GitRequest, change: Callable[[list[Lock]], list[Lock]]
) -> list[Lock]:
    """Return the locks as they are afterwards."""
    for _ in range(_MAX_TRIES):
        async with (
            context.proposer.proposal(None) as proposal,
            context.proposer.write_lock(route.repository_id),
        ):
            await context.route_check.confirm(route)
            record = (await context.route_check.for_write(route)).record
            before = await _read(context, record)
            if (after := change(before)) == before:
                return after
            file = await proposal.make_and_send_to_majority(partial(_encode, route, after)) if after else None
            if was_accepted(await proposal.submit(SetLfsLocks(record.id, record.lfs_locks, file))):
                return after
    raise Unavailable(f"the locks of {route.path} kept changing")


def _encode(route: GitRequest, locks: list[Lock]) -> bytes:
    data = _FORMAT + msgspec.msgpack.encode([msgspec.structs.astuple(each) for each in locks])
    if len(data) > MAX_BYTES:
        raise TooLarge(f"{route.path} has {len(locks) - 1:,} locks, and no room for more; unlock some files")
    return data


async def _read(context: SetContext, record: Repository) -> list[Lock]:
    if (file := record.lfs_locks) is None:
        return []

    def read() -> list[Lock] | None:
        data = disk.read(context.store.path(file))
        if data is None or disk.identify(data) != file or not data.startswith(_FORMAT):
            return None
        return [
            Lock(*each) for each in msgspec.msgpack.decode(data[1:], type=list[tuple[str, str, str, int]])
        ]

    if (locks := await blocking(read)) is None:
        raise context.suspects.report(record)
    return locks
