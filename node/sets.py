"""The storage sets that this node belongs to."""

import asyncio
import shutil

import structlog

from millpond.cluster.errors import Conflict, Unavailable
from millpond.cluster.raft import Group, Peers
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import NodeStatus, Storage, StorageSet, Topology
from millpond.node.colleagues import Colleagues
from millpond.node.config import NodeConfig
from millpond.node.git.command import Git
from millpond.node.member import SetMember
from millpond.node.storage import disk
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.files import FileStore

log = structlog.get_logger()


class Sets:
    def __init__(self, config: NodeConfig, data_dir: DataDir, git: Git, rpc: RpcClient, peers: Peers) -> None:
        self._config, self._data_dir, self._git, self._rpc, self._peers = config, data_dir, git, rpc, peers
        self.me = Storage(config.name, data_dir.storage_id, config.url, config.zone)
        self._members: dict[int, SetMember] = {}
        self._housekeeping_slots = asyncio.Semaphore(config.housekeeping_concurrency)
        self._changing = asyncio.Lock()

    def __getitem__(self, set_id: int) -> SetMember:
        if set_id not in self._members:
            raise Unavailable(f"{self.me.name} has not joined storage set {set_id} yet")
        return self._members[set_id]

    async def start(self) -> None:
        """From the data directory alone, so that the logs run with no router and no database."""
        async with self._changing:
            for storage_set in self._data_dir.sets:
                await self._take(storage_set)

    async def adopt(self, topology: Topology) -> None:
        async with self._changing:
            known = {storage_set.id: storage_set for storage_set in self._data_dir.sets}
            for storage_set in topology.sets:
                ids = _ids(storage_set)
                if self.me.id not in ids or ids != _ids(known.get(storage_set.id, storage_set)):
                    raise Conflict(f"{self.me.name} knows storage set {storage_set.id} with other members")
                if storage_set.id not in known:
                    log.info("joining a storage set", set=storage_set.id)
                    folder = self._data_dir.set_folder(storage_set.id)
                    await disk.blocking(disk.make_folder, folder)
                    await disk.blocking(Group.initialize, folder / "log")
                if known.get(storage_set.id) != storage_set:
                    known[storage_set.id] = storage_set
                    await disk.blocking(self._data_dir.record_sets, known.values())
                await self._take(storage_set)

    def status(self) -> NodeStatus:
        members = self._members.values()
        return NodeStatus(
            storage=self.me,
            sets=tuple(member.status() for member in members),
            bytes_used=sum(member.store.size for member in members),
            bytes_free=shutil.disk_usage(self._data_dir.root).free,
        )

    async def hand_over(self) -> None:
        groups = [member.group for member in self._members.values()]
        await asyncio.gather(*(group.hand_over() for group in groups if group.is_leader))

    async def stop(self) -> None:
        await asyncio.gather(*(member.stop() for member in self._members.values()))

    async def _take(self, storage_set: StorageSet) -> None:
        for peer in storage_set.members:
            if peer.id != self.me.id:
                self._peers.set_address(peer.id, peer.url)
        if storage_set.id in self._members:
            self._members[storage_set.id].colleagues.storage_set = storage_set
            return
        colleagues = Colleagues(self.me, storage_set, self._rpc, self._peers)
        store = await disk.blocking(FileStore, self._data_dir.set_folder(storage_set.id))
        member = SetMember(
            self._config, self._data_dir, self._git, self._peers, colleagues, store, self._housekeeping_slots
        )
        await member.start()
        self._members[storage_set.id] = member


def _ids(storage_set: StorageSet) -> set[str]:
    return {member.id for member in storage_set.members}
