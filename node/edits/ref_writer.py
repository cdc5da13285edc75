"""Moves one ref to a commit from a scratch repository.

This is the one way that a repository gets the objects of another of its network or family.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

import msgspec
from msgspec.structs import replace

from millpond.cluster.git.push import RefCommand
from millpond.cluster.rpc.edits import FetchRequest, MergeRequest, PickRequest
from millpond.cluster.rpc.messages import Message
from millpond.node.context import SetContext
from millpond.node.edits import limits
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.git.lfs_search import PointerSearch
from millpond.node.lfs import carrying
from millpond.node.replicas.applier import Version
from millpond.node.writes.api_writes import ApiWrite, ApiWrites, LostRace

_MAX_TRIES = 20


class RefMove(NamedTuple):
    old: bytes | None
    new: bytes
    known: Sequence[bytes]
    """Commits that the repository has. The search for objects to copy stops at them."""
    receipt: Message


Request = MergeRequest | PickRequest | FetchRequest
Planner = Callable[[MergeRepository], Awaitable[RefMove]]


class RefWriter:
    """Runs the writes to each ref one at a time. There is one for the node."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[tuple[int, bytes], asyncio.Lock] = WeakValueDictionary()

    async def write(
        self,
        context: SetContext,
        writes: ApiWrites,
        request: Request,
        ref: bytes,
        plan: Planner,
        *,
        retries: bool,
    ) -> bytes:
        """Return the receipt. With `retries`, it plans again if another write gets in first."""

        async def attempt(number: int) -> bytes:
            # A request result is final, so each try has its own id. A repeat meets the same results in order.
            route = replace(request.route, request_id=f"{request.route.request_id}.{number}")
            return await writes.run(route, [ref], partial(_build, context, request, ref, plan))

        # Without the lock, all but one of the merges into a branch would be made in vain.
        async with self._locks.setdefault((request.route.repository_id, ref), asyncio.Lock()):
            for number in range(1, _MAX_TRIES if retries else 1):
                with suppress(LostRace):
                    return await attempt(number)
            return await attempt(_MAX_TRIES)


@asynccontextmanager
async def _build(
    context: SetContext, request: Request, ref: bytes, plan: Planner, version: Version
) -> AsyncIterator[ApiWrite]:
    source = await context.route_check.sibling(version, request.source) if request.source else version
    is_foreign, lfs, pack = source.record.id != version.record.id, None, None
    async with MergeRepository.open(context, version, source) as repository, AsyncExitStack() as stack:
        async with limits.within(request.route, context.merge_timeout):
            old, new, known, receipt = await plan(repository)
            if new not in known:
                if is_foreign and source.record.lfs:
                    pointers = await PointerSearch(context.git, repository.path).reachable([new], known)
                    lfs = await carrying.for_merge(context, version, source, pointers)
                pack = await stack.enter_async_context(repository.pack_for(new, known))
        if pack and is_foreign:
            pack = limits.within_push_size(request.route, pack)
        yield ApiWrite(
            [RefCommand(ref, old, new)], msgspec.msgpack.encode(receipt), pack, request.options, lfs
        )
