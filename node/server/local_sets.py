"""The storage sets that this node belongs to."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import structlog

from millpond.cluster.errors import Conflict, Unavailable
from millpond.cluster.positions import Positions, merge
from millpond.cluster.raft import Diverged, Group, Peers
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import (
    Advertise,
    Describe,
    Evict,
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
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.node.consensus import divergence
from millpond.node.server.local_set import LocalSet, NodeContext
from millpond.node.server.recent_routers import RecentRouters
from millpond.node.set_peers import SetPeers
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Keep
from millpond.node.storage.files import FileStore
from millpond.node.storage.final_histories import FinalHistories
from millpond.node.storage.lfs_store import LfsStore
from millpond.node.storage.watermark import WatermarkFile

log = structlog.get_logger()

_RESTART_EVERY = 1.0


class LocalSets:
    """Sets are started, stopped and dropped only under `_changing`. Each is on disk before it is started."""

    def __init__(self, context: NodeContext, rpc: RpcClient) -> None:
        self._context = context
        self._data_dir = context.data_dir
        self._rpc = rpc
        self.me = Storage(
            context.config.name, context.data_dir.storage_id, context.config.url, context.config.zone
        )
        self._sets: dict[int, LocalSet] = {}
        self._changing = asyncio.Lock()
        # Now, since an upgrade replaces the files before it restarts the daemon.
        self._version = build_version()
        self.routers = RecentRouters()
        self.watermark = WatermarkFile(context.data_dir.root)
        self._final_histories = FinalHistories(context.data_dir.root)
        self.heard_from_router = asyncio.Event()
        self._may_vote = False
        self._positions_for_later: dict[int, Positions] = {}
        """Positions in sets that this node does not run yet. It may have, before its disk went back."""

    def __getitem__(self, set_id: int) -> LocalSet:
        if set_id not in self._sets:
            raise Unavailable(f"{self.me.name} is not in storage set {set_id}")
        return self._sets[set_id]

    def all(self) -> Collection[LocalSet]:
        return self._sets.values()

    async def start(self) -> None:
        """Start the sets from the data directory alone, so that they run with no router and no catalog."""
        async with self._changing:
            for storage_set in self._data_dir.sets:
                await self._start_or_update(storage_set)
            for local_set in self.all():
                local_set.leader_transfer.note_restart()

    async def apply_topology(self, topology: Topology) -> None:
        async with self._changing:
            retired = {n for n in topology.retired if not topology.awaits_watermark or self._is_retired(n)}
            for set_id in self._sets.keys() & {*retired, *topology.fenced}:
                await self._drop(set_id, is_fenced=set_id in topology.fenced)
            for storage_set in topology.sets:
                if not self._has_left(storage_set.id):
                    await self._record_membership(storage_set)
                    await self._start_or_update(storage_set)

    def learn(self, positions: Mapping[int, Positions], *, from_router: bool) -> None:
        for set_id, known in positions.items():
            if local_set := self._sets.get(set_id):
                local_set.group.learn(known, from_router=from_router)
            else:
                merge(self._positions_for_later.setdefault(set_id, {}), known)
        if from_router:
            self.heard_from_router.set()

    def allow_voting(self) -> None:
        self._may_vote = True
        for local_set in self.all():
            local_set.group.allow_voting()

    def positions(self) -> dict[int, Positions]:
        return {n: each.group.positions() for n, each in self._sets.items() if not each.group.has_diverged}

    def position_header(self, request: Message) -> str | None:
        about = request.request if isinstance(request, Advertise) else getattr(request, "route", request)
        local_set = self._sets.get(about.set_id) if isinstance(about, SetMessage) else None
        if local_set is None or local_set.group.failure or local_set.group.rolled_back:
            return None
        position = local_set.group.position
        return f"{local_set.set_peers.set_id} {position.term} {position.entry}"

    async def final_history(self, request: SetMessage) -> History:
        if local_set := self._sets.get(request.set_id):
            return History(divergence.final_history(local_set.group, local_set.applier.state))
        return History(await blocking(self._final_histories.read, request.set_id))

    def levels(self) -> Levels:
        return Levels(FORMAT_LEVEL, self._context.config.max_format_level or FORMAT_LEVEL)

    async def restart_stalled_forever(self) -> None:
        """Start again, as after a crash, each set whose log stopped for lack of space."""
        while True:
            await next_tick(_RESTART_EVERY)
            async with self._changing:
                for storage_set in self._data_dir.sets:
                    try:
                        await self._record_divergence(storage_set.id)
                        await self._restart_if_stalled(storage_set)
                    except OSError as error:
                        log.warning(
                            "cannot restart a storage set yet", set=storage_set.id, why=error.strerror
                        )

    async def prepare_revival(self, set_id: int) -> None:
        async with self._changing:
            local_set = self[set_id]
            if set_id not in self._data_dir.survivor_of:
                log.warning("leaving a storage set for good, to be its survivor", set=set_id)
                await blocking(self._data_dir.record_survivor, set_id)
            await local_set.prepare_revival()

    async def preserve(self, request: Describe) -> Nothing:
        local_set = self[request.set_id]
        replicas = local_set.applier.replicas
        for replica in [replicas[n] for n in request.repository_ids if n in replicas]:
            await replica.copy_with(partial(self._data_dir.preserve, add=local_set.lfs_store.link_into))
        return Nothing()

    def status(self) -> NodeStatus:
        admissions, cache = self._context.admissions, self._context.pack_cache
        usages = [local_set.applier.usage for local_set in self.all()]
        free, evictor = self._context.space.free, self._context.space.evictor
        return NodeStatus(
            storage=self.me,
            sets=tuple(local_set.status() for local_set in self.all()),
            bytes_used=sum(usage.used for usage in usages),
            bytes_free=free,
            room=self._context.space.room_in(free),
            bytes_saved=sum(usage.saved for usage in usages),
            lfs_size=sum(usage.lfs_size for usage in usages),
            lfs_objects=sum(usage.lfs_objects for usage in usages),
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
            max_format_level=self._context.config.max_format_level,
            routers=self.routers.all,
            evicts=evictor.evicts if evictor else (),
            watermark=self.watermark.kept.position if self.watermark.kept else None,
            kept_copies={n: str(folder) for n, folder in self._data_dir.kept_copies().items()},
        )

    async def evict(self, request: Evict) -> Nothing:
        await self._context.space.require_evicting(request.size)
        return Nothing()

    async def resign(self) -> None:
        await asyncio.gather(*(local_set.leader_transfer.resign() for local_set in self.all()))

    async def stop(self) -> None:
        async with self._changing:
            await asyncio.gather(*(local_set.stop() for local_set in self.all()))
            for set_id in self._sets:
                await self._record_divergence(set_id)

    def _has_left(self, set_id: int) -> bool:
        """A catalog that has gone back in time still lists the sets that were retired since."""
        return (self._is_retired(set_id) and set_id not in self._sets) or self._data_dir.is_fenced(set_id)

    def _is_retired(self, set_id: int) -> bool:
        """By the watermark, with which a router can put the retirement back into such a catalog."""
        return self.watermark.kept is not None and set_id in self.watermark.kept.retired

    async def _record_divergence(self, set_id: int) -> None:
        local_set = self._sets.get(set_id)
        if local_set and local_set.group.has_diverged and set_id not in self._data_dir.diverged:
            await blocking(self._data_dir.record_divergence, set_id)
            log.error("keeping a copy that has diverged", set=set_id, why=local_set.status().failure)

    async def _record_membership(self, storage_set: StorageSet) -> None:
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

    async def _start_or_update(self, storage_set: StorageSet) -> None:
        peers = self._context.peers
        for peer in storage_set.members:
            if peer.id != self.me.id:
                peers.set_address(peer.id, peer.url)
        if storage_set.id in self._sets:
            self._sets[storage_set.id].set_peers.storage_set = storage_set
            return
        store = await blocking(FileStore, self._data_dir.set_folder(storage_set.id))
        lfs_store = await blocking(LfsStore, self._data_dir.set_folder(storage_set.id), store)
        # The log of a set that it has parted from is read once more, with no peer to talk to.
        is_survivor, has_diverged = (
            storage_set.id in each for each in (self._data_dir.survivor_of, self._data_dir.diverged)
        )
        alone = is_survivor or has_diverged
        context = replace(self._context, peers=Peers(self.me.id, b"")) if alone else self._context
        local_set = LocalSet(context, SetPeers(self.me, storage_set, self._rpc, peers), store, lfs_store)
        self._context.file_fetcher.stores.extend((store, lfs_store))
        await local_set.start()
        if has_diverged:
            local_set.group.fail(Diverged("its log has diverged from the set's"))
        if is_survivor:
            await local_set.prepare_revival()
        if alone:
            await context.peers.close()
        self._sets[storage_set.id] = local_set
        local_set.group.learn(self._positions_for_later.pop(storage_set.id, {}), from_router=False)
        if self._may_vote:
            local_set.group.allow_voting()

    async def _restart_if_stalled(self, storage_set: StorageSet) -> None:
        local_set = self._sets.get(storage_set.id)
        stalled = local_set is None or (
            local_set.group.ran_out_of_space and storage_set.id not in self._data_dir.survivor_of
        )
        if not stalled or not self._context.space.room:
            return
        log.info("restarting a storage set, now that the disk has room", set=storage_set.id)
        if local_set:
            await local_set.stop()
            self._positions_for_later[storage_set.id] = local_set.group.positions()
            del self._sets[storage_set.id]
            self._forget_stores(local_set)
        await self._start_or_update(storage_set)

    async def _where_to_keep(self, local_set: LocalSet, *, is_fenced: bool) -> Keep | None:
        set_id, state = local_set.set_peers.set_id, local_set.applier.state
        if set_id in self._data_dir.survivor_of:
            return "fenced"
        if local_set.group.has_diverged or set_id in self._data_dir.diverged:
            return "diverged"
        if is_fenced:
            return "fenced"
        # It still has repositories if the set was emptied while this node was down.
        if state.repositories.records and not await divergence.is_accounted_for(state, local_set.set_peers):
            return "diverged"
        return None

    async def _drop(self, set_id: int, *, is_fenced: bool) -> None:
        local_set = self._sets[set_id]
        await local_set.stop()
        keep = await self._where_to_keep(local_set, is_fenced=is_fenced)
        if keep == "diverged":
            log.warning("keeping the copy of a retired storage set, which may have lost pushes", set=set_id)
        else:
            log.info("fencing off a storage set" if keep else "dropping a retired storage set", set=set_id)
        if not keep and (terms := divergence.final_history(local_set.group, local_set.applier.state)):
            await blocking(self._final_histories.keep, set_id, terms)
        await blocking(self._data_dir.drop_set, set_id, keep=keep)
        del self._sets[set_id]
        self._forget_stores(local_set)
        still_needed = {self.me.id}.union(*map(_ids, self._data_dir.sets))
        for peer in _ids(local_set.set_peers.storage_set) - still_needed:
            self._context.peers.forget(peer)

    def _forget_stores(self, local_set: LocalSet) -> None:
        for store in (local_set.store, local_set.lfs_store):
            self._context.file_fetcher.stores.remove(store)


def _ids(storage_set: StorageSet) -> set[str]:
    return {storage.id for storage in storage_set.members}
