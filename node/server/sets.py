"""The storage sets that this node belongs to."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import replace

import structlog

from millpond.cluster.errors import Conflict, Unavailable
from millpond.cluster.positions import Positions, merge
from millpond.cluster.raft import Diverged, Group, Peers
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import (
    Advertise,
    Describe,
    Message,
    NodeLoad,
    NodeStatus,
    Nothing,
    SetMessage,
    Storage,
    StorageSet,
    Topology,
)
from millpond.cluster.rpc.recovery import History
from millpond.cluster.rpc.upgrades import Levels
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.node.consensus import divergence
from millpond.node.server.local_set import LocalSet, NodeContext
from millpond.node.server.recent_routers import RecentRouters
from millpond.node.set_peers import SetPeers
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Keep
from millpond.node.storage.files import FileStore
from millpond.node.storage.retired import FinalHistories
from millpond.node.storage.watermark import WatermarkFile

log = structlog.get_logger()

_REVIVE_EVERY = 1.0


class Sets:
    def __init__(self, shared: NodeContext, rpc: RpcClient) -> None:
        self._shared, self._data_dir, self._rpc = shared, shared.data_dir, rpc
        self.me = Storage(
            shared.config.name, shared.data_dir.storage_id, shared.config.url, shared.config.zone
        )
        self._members: dict[int, LocalSet] = {}
        self._changing = asyncio.Lock()
        # Now, since an upgrade replaces the files before it restarts the daemon.
        self._version = build_version()
        self.routers, self.watermark = RecentRouters(), WatermarkFile(shared.data_dir.root)
        self._final_histories = FinalHistories(shared.data_dir.root)
        self.heard_from_router = asyncio.Event()
        self._may_vote = False
        self._positions_for_later: dict[int, Positions] = {}
        """Of sets that it does not run yet. It may have run them before its disk went back."""

    def __getitem__(self, set_id: int) -> LocalSet:
        if set_id not in self._members:
            raise Unavailable(f"{self.me.name} is not in storage set {set_id}")
        return self._members[set_id]

    def members(self) -> Collection[LocalSet]:
        return self._members.values()

    async def start(self) -> None:
        """From the data directory alone, so that the logs run with no router and no database."""
        async with self._changing:
            for storage_set in self._data_dir.sets:
                await self._take(storage_set)

    async def adopt(self, topology: Topology) -> None:
        async with self._changing:
            for set_id in self._members.keys() & {*topology.retired, *topology.fenced}:
                await self._drop(set_id, is_fenced=set_id in topology.fenced)
            for storage_set in topology.sets:
                if not self._has_left(storage_set.id):
                    await self._record(storage_set)
                    await self._take(storage_set)

    def learn(self, positions: Mapping[int, Positions], *, from_router: bool) -> None:
        for set_id, known in positions.items():
            if member := self._members.get(set_id):
                member.group.learn(known, from_router=from_router)
            else:
                merge(self._positions_for_later.setdefault(set_id, {}), known)
        if from_router:
            self.heard_from_router.set()

    def allow_voting(self) -> None:
        self._may_vote = True
        for member in self.members():
            member.group.allow_voting()

    def positions(self) -> dict[int, Positions]:
        return {n: each.group.positions() for n, each in self._members.items() if not each.group.has_diverged}

    def position_header(self, request: Message) -> str | None:
        about = request.request if isinstance(request, Advertise) else getattr(request, "route", request)
        member = self._members.get(about.set_id) if isinstance(about, SetMessage) else None
        if member is None or member.group.failure or member.group.rolled_back:
            return None
        position = member.group.position
        return f"{member.set_peers.set_id} {position.term} {position.entry}"

    async def final_history(self, request: SetMessage) -> History:
        if member := self._members.get(request.set_id):
            return History(divergence.final_history(member.group, member.applier.state))
        return History(await blocking(self._final_histories.read, request.set_id))

    def levels(self) -> Levels:
        return Levels(FORMAT_LEVEL, self._shared.config.max_format_level or FORMAT_LEVEL)

    async def revive_forever(self) -> None:
        """Start again, as after a crash, each member whose log stopped for lack of space."""
        while True:
            await asyncio.sleep(_REVIVE_EVERY)
            async with self._changing:
                for storage_set in self._data_dir.sets:
                    try:
                        await self._record_divergence(storage_set.id)
                        await self._revive(storage_set)
                    except OSError as error:
                        log.warning(
                            "cannot restart a storage set yet", set=storage_set.id, why=error.strerror
                        )

    async def salvage(self, set_id: int) -> None:
        async with self._changing:
            member = self[set_id]
            if set_id not in self._data_dir.salvaged:
                log.warning("leaving a storage set for good, to be its survivor", set=set_id)
                await blocking(self._data_dir.record_salvage, set_id)
            await member.salvage()

    async def preserve(self, request: Describe) -> Nothing:
        replicas = self[request.set_id].applier.replicas
        for replica in [replicas[n] for n in request.repository_ids if n in replicas]:
            await replica.hand_to(self._data_dir.preserve)
        return Nothing()

    def status(self) -> NodeStatus:
        admissions, cache = self._shared.admissions, self._shared.pack_cache
        return NodeStatus(
            storage=self.me,
            sets=tuple(member.status() for member in self.members()),
            bytes_used=sum(member.applier.usage.used for member in self.members()),
            bytes_free=self._shared.space.free,
            room=self._shared.space.room,
            bytes_saved=sum(member.applier.usage.saved for member in self.members()),
            load=NodeLoad(
                admissions.fetches.running,
                admissions.pushes.running,
                admissions.queued,
                cache.hits,
                cache.misses,
                cache.size,
            ),
            version=self._version,
            format_level=FORMAT_LEVEL,
            max_format_level=self._shared.config.max_format_level,
            routers=self.routers.all,
            watermark=self.watermark.kept.position if self.watermark.kept else None,
            kept_copies={n: str(folder) for n, folder in self._data_dir.kept_copies().items()},
        )

    async def resign(self) -> None:
        await asyncio.gather(*(member.group.resign() for member in self.members()))

    async def stop(self) -> None:
        async with self._changing:
            await asyncio.gather(*(member.stop() for member in self.members()))
            for set_id in self._members:
                await self._record_divergence(set_id)

    def _has_left(self, set_id: int) -> bool:
        """A database that has gone back still lists the sets that were retired since."""
        kept = self.watermark.kept
        is_retired = kept is not None and set_id in kept.retired and set_id not in self._members
        return is_retired or self._data_dir.is_fenced(set_id)

    async def _record_divergence(self, set_id: int) -> None:
        member = self._members.get(set_id)
        if member and member.group.has_diverged and set_id not in self._data_dir.diverged:
            await blocking(self._data_dir.record_divergence, set_id)
            log.error("keeping a copy that has diverged", set=set_id, why=member.status().failure)

    async def _record(self, storage_set: StorageSet) -> None:
        known = {each.id: each for each in self._data_dir.sets}
        ids = _ids(storage_set)
        if self.me.id not in ids or ids != _ids(known.get(storage_set.id, storage_set)):
            raise Conflict(f"{self.me.name} knows storage set {storage_set.id} with other members")
        if storage_set.id not in known:
            log.info("joining a storage set", set=storage_set.id)
            folder = self._data_dir.set_folder(storage_set.id)
            await blocking(disk.make_folder, folder)
            await blocking(Group.initialize, folder / "log")
        if known.get(storage_set.id) != storage_set:
            await blocking(self._data_dir.record_sets, (known | {storage_set.id: storage_set}).values())

    async def _take(self, storage_set: StorageSet) -> None:
        peers = self._shared.peers
        for peer in storage_set.members:
            if peer.id != self.me.id:
                peers.set_address(peer.id, peer.url)
        if storage_set.id in self._members:
            self._members[storage_set.id].set_peers.storage_set = storage_set
            return
        store = await blocking(FileStore, self._data_dir.set_folder(storage_set.id))
        # The log of a set that it has parted from is read once more, with no peer to talk to.
        is_salvaged, has_diverged = (
            storage_set.id in each for each in (self._data_dir.salvaged, self._data_dir.diverged)
        )
        alone = is_salvaged or has_diverged
        shared = replace(self._shared, peers=Peers(self.me.id, b"")) if alone else self._shared
        member = LocalSet(shared, SetPeers(self.me, storage_set, self._rpc, peers), store)
        self._shared.downloads.stores.append(store)
        await member.start()
        if has_diverged:
            member.group.fail(Diverged("its log has diverged from the set's"))
        if is_salvaged:
            await member.salvage()
        if alone:
            await shared.peers.close()
        self._members[storage_set.id] = member
        member.group.learn(self._positions_for_later.pop(storage_set.id, {}), from_router=False)
        if self._may_vote:
            member.group.allow_voting()

    async def _revive(self, storage_set: StorageSet) -> None:
        member = self._members.get(storage_set.id)
        stalled = member is None or (
            member.group.ran_out_of_space and storage_set.id not in self._data_dir.salvaged
        )
        if not stalled or not self._shared.space.room:
            return
        log.info("restarting a storage set, now that the disk has room", set=storage_set.id)
        if member:
            await member.stop()
            self._positions_for_later[storage_set.id] = member.group.positions()
            del self._members[storage_set.id]
            self._shared.downloads.stores.remove(member.store)
        await self._take(storage_set)

    async def _where_to_keep(self, member: LocalSet, *, is_fenced: bool) -> Keep | None:
        set_id, state = member.set_peers.set_id, member.applier.state
        if set_id in self._data_dir.salvaged:
            return "fenced"
        if member.group.has_diverged or set_id in self._data_dir.diverged:
            return "diverged"
        if is_fenced:
            return "fenced"
        # It still has repositories if the set was emptied while this node was down.
        if state.repositories.records and not await divergence.is_accounted_for(state, member.set_peers):
            return "diverged"
        return None

    async def _drop(self, set_id: int, *, is_fenced: bool) -> None:
        member = self._members[set_id]
        await member.stop()
        keep = await self._where_to_keep(member, is_fenced=is_fenced)
        if keep == "diverged":
            log.warning("keeping the copy of a retired storage set, which may have lost pushes", set=set_id)
        else:
            log.info("fencing off a storage set" if keep else "dropping a retired storage set", set=set_id)
        if not keep and (terms := divergence.final_history(member.group, member.applier.state)):
            await blocking(self._final_histories.keep, set_id, terms)
        await blocking(self._data_dir.drop_set, set_id, keep=keep)
        del self._members[set_id]
        self._shared.downloads.stores.remove(member.store)
        still_needed = {self.me.id}.union(*map(_ids, self._data_dir.sets))
        for peer in _ids(member.set_peers.storage_set) - still_needed:
            self._shared.peers.forget(peer)


def _ids(storage_set: StorageSet) -> set[str]:
    return {member.id for member in storage_set.members}
