"""The other members of one storage set, and calls to them."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from millpond.cluster.errors import InvalidRequest, MillpondError, StorageFull, Unavailable
from millpond.cluster.raft import Peers
from millpond.cluster.rpc.calls import EVICT, Call, RequestT, ResponseT
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import Evict, Storage, StorageSet

T = TypeVar("T")

_RETRY = 0.1
_REFUSAL_TIMEOUT = 3.0
_EVICTION_TIMEOUT = 30.0


class SetPeers:
    """The set's members never change, though their addresses in `storage_set` may."""

    def __init__(self, me: Storage, storage_set: StorageSet, rpc: RpcClient, peers: Peers) -> None:
        self.me = me
        self.storage_set = storage_set
        self.rpc = rpc
        self._peers = peers

    @property
    def set_id(self) -> int:
        return self.storage_set.id

    def nearest_first(self) -> list[Storage]:
        """The peers: connected ones first, and among those the ones in this node's zone."""
        others = [member for member in self.storage_set.members if member.id != self.me.id]
        return sorted(
            others, key=lambda peer: (not self._peers.connected(peer.id), peer.zone != self.me.zone)
        )

    def is_connected(self, peer: Storage) -> bool:
        return self._peers.connected(peer.id)

    def member_with_id(self, storage_id: str) -> Storage:
        for member in self.storage_set.members:
            if member.id == storage_id:
                return member
        raise InvalidRequest(f"storage {storage_id} is not in set {self.set_id}")

    async def call(
        self,
        peer: Storage,
        rpc_call: Call[RequestT, ResponseT],
        request: RequestT,
        timeout: float | None = None,
    ) -> ResponseT:
        return await self.rpc.call(peer.url, peer.id, rpc_call, request, timeout)

    @property
    def majority(self) -> int:
        return len(self.storage_set.members) // 2 + 1

    async def call_until_enough(
        self,
        rpc_call: Call[RequestT, ResponseT],
        request: RequestT,
        enough: Callable[[Sequence[ResponseT]], bool],
        *,
        linger: float = 0,
        evicts_for: int | None = None,
    ) -> None:
        await self.try_until_enough(
            lambda peer: self.call(peer, rpc_call, request), enough, linger=linger, evicts_for=evicts_for
        )

    async def try_until_enough(
        self,
        attempt: Callable[[Storage], Awaitable[T]],
        enough: Callable[[Sequence[T]], bool],
        *,
        linger: float = 0,
        evicts_for: int | None = None,
    ) -> None:
        """Make a call to every peer, again where it fails, until the responses are enough.

        A call may take any time, so `enough` is also called periodically, and may raise when waiting is
        pointless. The remaining peers get `linger` more seconds.

        With `evicts_for`, peers that lack room for that many bytes are asked to evict trash. That is
        the last thing to be tried, and one peer is asked at a time.
        """
        clock = asyncio.get_running_loop().time
        responses: list[T] = []
        failing: dict[str, MillpondError] = {}
        first_failures: dict[str, float] = {}
        may_evict = [] if evicts_for is None else self.nearest_first()

        async def call_until_answered(peer: Storage) -> None:
            while True:
                try:
                    responses.append(await attempt(self.member_with_id(peer.id)))
                except MillpondError as error:
                    if clock() - first_failures.setdefault(peer.name, clock()) > _REFUSAL_TIMEOUT:
                        failing[peer.name] = error
                    await asyncio.sleep(_RETRY)
                else:
                    failing.pop(peer.name, None)
                    return

        calls = {asyncio.create_task(call_until_answered(peer)): peer for peer in self.nearest_first()}
        waiting = set(calls)
        try:
            while not enough(responses):
                full = [peer for peer in may_evict if isinstance(failing.get(peer.name), StorageFull)]
                if len(waiting) <= len(failing) and full:
                    may_evict.remove(peer := full[0])
                    with suppress(MillpondError):
                        await self.call(peer, EVICT, Evict(evicts_for or 0), _EVICTION_TIMEOUT)
                        failing.pop(peer.name, None)
                        del first_failures[peer.name]
                elif len(waiting) <= len(failing):
                    faults = "; ".join(f"{name}: {error}" for name, error in sorted(failing.items()))
                    raise Unavailable(
                        f"too few storages could take the data ({faults or 'replicas are damaged'})"
                    )
                done, waiting = await asyncio.wait(waiting, timeout=_RETRY, return_when="FIRST_COMPLETED")
                for call in done:
                    call.result()
            if linger and (alive := [call for call in waiting if self._peers.connected(calls[call].id)]):
                await asyncio.wait(alive, timeout=linger)
        finally:
            for call in calls:
                call.cancel()
            await asyncio.gather(*calls, return_exceptions=True)

    async def broadcast(
        self, rpc_call: Call[RequestT, ResponseT], request: RequestT, timeout: float
    ) -> dict[Storage, ResponseT]:
        """Ask this node and each connected peer once. Those that fail are left out."""
        responses = {}

        async def ask(member: Storage) -> None:
            with suppress(MillpondError):
                responses[member] = await self.call(member, rpc_call, request, timeout)

        members = (m for m in self.storage_set.members if m.id == self.me.id or self._peers.connected(m.id))
        await asyncio.gather(*map(ask, members))
        return responses
