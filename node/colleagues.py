"""The other members of one storage set, and calls to them."""

import asyncio
from collections.abc import Callable

from millpond.cluster.errors import InvalidRequest, MillpondError, Unavailable
from millpond.cluster.raft import Peers
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.cluster.rpc.routes import A, Call, Q

_RETRY = 0.1
_REFUSAL_PATIENCE = 3.0


class Colleagues:
    def __init__(self, me: Storage, storage_set: StorageSet, rpc: RpcClient, peers: Peers) -> None:
        self.me, self.storage_set, self.rpc, self._peers = me, storage_set, rpc, peers

    @property
    def set_id(self) -> int:
        return self.storage_set.id

    def nearest_first(self) -> list[Storage]:
        others = [member for member in self.storage_set.members if member.id != self.me.id]
        return sorted(
            others, key=lambda peer: (not self._peers.connected(peer.id), peer.zone != self.me.zone)
        )

    def named(self, storage_id: str) -> Storage:
        for member in self.storage_set.members:
            if member.id == storage_id:
                return member
        raise InvalidRequest(f"storage {storage_id} is not in set {self.set_id}")

    async def call(self, peer: Storage, route: Call[Q, A], question: Q, timeout: float | None = None) -> A:
        return await self.rpc.call(peer.url, peer.id, route, question, timeout)

    async def convince_majority(
        self, route: Call[Q, A], question: Q, *, check: Callable[[], object] | None = None, linger: float = 0
    ) -> None:
        """Return once enough peers have answered to make a majority with this node.

        A call may take any time, so `check` is asked now and then, and raises when waiting is pointless.
        The remaining peers get `linger` more seconds.
        """
        clock = asyncio.get_running_loop().time
        failing: dict[str, tuple[float, MillpondError]] = {}

        async def persist(peer: Storage) -> None:
            while True:
                try:
                    await self.call(self.named(peer.id), route, question)
                except MillpondError as error:
                    failing[peer.name] = (failing.get(peer.name, (clock(),))[0], error)
                    await asyncio.sleep(_RETRY)
                else:
                    failing.pop(peer.name, None)
                    return

        peers = self.nearest_first()
        spare = len(peers) - len(self.storage_set.members) // 2
        calls = {asyncio.create_task(persist(peer)): peer for peer in peers}
        waiting = set(calls)
        try:
            while len(waiting) > spare:
                done, waiting = await asyncio.wait(waiting, timeout=_RETRY, return_when="FIRST_COMPLETED")
                for call in done:
                    call.result()
                if check:
                    check()
                hopeless = {n: e for n, (since, e) in failing.items() if clock() - since > _REFUSAL_PATIENCE}
                if len(hopeless) > spare:
                    faults = "; ".join(f"{name}: {error}" for name, error in sorted(hopeless.items()))
                    raise Unavailable(f"too few storages could take the data ({faults})")
            if linger and (alive := [call for call in waiting if self._peers.connected(calls[call].id)]):
                await asyncio.wait(alive, timeout=linger)
        finally:
            for call in calls:
                call.cancel()
            await asyncio.gather(*calls, return_exceptions=True)
