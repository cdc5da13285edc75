"""This node's part in one storage set: the log, the files and the replicas, wired together."""

import asyncio
import hashlib
from collections.abc import Iterable
from contextlib import suppress

from millpond.cluster.daemon import Background
from millpond.cluster.errors import NotFound, ReplicaBehind, Unavailable
from millpond.cluster.raft import Group, Peers, Timing
from millpond.cluster.rpc import messages as m
from millpond.cluster.state.entries import Stage
from millpond.node.access import Access
from millpond.node.colleagues import Colleagues
from millpond.node.config import NodeConfig
from millpond.node.git.command import Git
from millpond.node.git.refs import pack_refs
from millpond.node.reads.upload_pack import UploadPack
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.checkpoint import Checkpointer
from millpond.node.replicas.replica import Surroundings
from millpond.node.replicas.transfer import Transfers
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.disk import blocking
from millpond.node.storage.files import FileStore
from millpond.node.writes.operations import Operations
from millpond.node.writes.proposer import Proposer
from millpond.node.writes.publish import Publisher
from millpond.node.writes.push_queue import PushQueue
from millpond.node.writes.receive_pack import ReceivePack

_TIDY_EVERY = 2.0
_MANIFEST_PATIENCE = 2.0


class SetMember:
    def __init__(
        self,
        config: NodeConfig,
        data_dir: DataDir,
        git: Git,
        peers: Peers,
        colleagues: Colleagues,
        store: FileStore,
    ) -> None:
        name, scratch, folder = config.name, data_dir.scratch, data_dir.set_folder(colleagues.set_id)
        self._root, self.colleagues, self.store = data_dir.root, colleagues, store
        self._background = background = Background()
        self._transfers = Transfers(colleagues, store, scratch, background)
        self._around = Surroundings(
            name,
            folder / "repositories",
            store,
            self._transfers,
            background,
            lambda: self.group.read_barrier(),
        )
        self._applier = applier = Applier(self._around)
        members = [member.id for member in colleagues.storage_set.members]
        timing = Timing(min(Timing.heartbeat, config.election_timeout / 5), config.election_timeout)
        self.group = group = Group(colleagues.set_id, members, folder / "log", applier, peers, timing)

        self._views = views = Views(store, scratch, applier)
        self._proposer = proposer = Proposer(group, applier, store, scratch, colleagues)
        access = Access(group, applier, colleagues, background)
        queue = PushQueue(name, applier, proposer, background)
        self.checkpointer = Checkpointer(config, group, applier, store, colleagues)
        self.upload_pack = UploadPack(git, access, views)
        self.receive_pack = ReceivePack(name, git, scratch, access, views, proposer, queue)
        self._operations = Operations(name, group, applier, access, proposer, Publisher(name, git, views))

    async def start(self) -> None:
        await self.group.start()
        for work in (self.checkpointer.run(), self._tidy(), self._remove_strays()):
            self._background.spawn(work)

    async def stop(self) -> None:
        """Nothing needs flushing: the log has whatever the disk lacks."""
        await self.group.stop()
        # So that stock git finds the latest refs while the node is stopped.
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                while self._around.behind:
                    await asyncio.sleep(0.01)
        await self._background.close()

    def status(self) -> m.SetStatus:
        catalog = self._applier.state.catalog
        return m.SetStatus(
            set=self.colleagues.storage_set,
            term=self.group.term,
            leader=self.group.leader,
            failure=self.group.failure,
            repositories=len(catalog.records) - len(catalog.members),
            replicas_behind=len(self._around.behind),
        )

    async def operate(self, request: m.OperationRequest) -> m.Summaries:
        operation = request.operation
        await self._operations.carry_out(request.request_id, operation)
        parent = [operation.parent_id] if isinstance(operation, m.Fork) else []
        return self._summaries([operation.repository_id, *parent])

    async def describe(self, request: m.Describe) -> m.Summaries:
        await self.group.read_barrier()
        return self._summaries(request.repository_ids)

    async def replica_status(self, query: m.ReplicaQuery) -> m.ReplicaStatus:
        replica = self._applier.replicas.get(query.repository_id)
        if replica is None:
            return m.ReplicaStatus(None, None, None)
        network = replica.applied.network if replica.applied else None
        pool = self._disk_copy(network.pool_id) if network else None
        lender = self._applier.replicas.get(network.pool_id) if network else None
        damage = replica.trouble or (lender.trouble if lender else None)
        return m.ReplicaStatus(self._disk_copy(query.repository_id), pool, damage)

    async def stage(self, request: m.StageFiles) -> m.Nothing:
        stage, source = Stage(request.term, request.serial), self.colleagues.named(request.source)
        if self.group.failure:
            raise Unavailable(self.group.failure)
        await self._transfers.stage(stage, request.files, source)
        return m.Nothing()

    async def manifest(self, request: m.ManifestRequest) -> m.Manifest:
        """ReplicateRepository's sending side."""
        record = self._applier.state.catalog.records.get(request.repository_id)
        if record is None or record.generation < request.generation:
            await self.group.read_barrier()
        if request.repository_id not in self._applier.state.catalog.records:
            raise NotFound(f"repository {request.repository_id} has been deleted")
        version = await self._applier.version(request.repository_id, _MANIFEST_PATIENCE)
        if version.record.generation < request.generation:
            raise ReplicaBehind(f"{self.colleagues.me.name} is behind on {version.record.label}")
        return m.Manifest(version.record, await blocking(pack_refs, version.refs.under()))

    def _summaries(self, repository_ids: Iterable[int]) -> m.Summaries:
        catalog = self._applier.state.catalog
        records = {n: catalog.records[n] for n in repository_ids if n in catalog.records}
        pools = {pool.id: pool for record in records.values() if (pool := catalog.pool_of(record))}
        return m.Summaries(tuple(map(m.Summary.of, (records | pools).values())))

    def _disk_copy(self, repository_id: int) -> m.DiskCopy | None:
        replica = self._applier.replicas.get(repository_id)
        if replica is None or (record := replica.applied) is None:
            return None
        digests = "".join(sorted(file.digest for file in record.files.values()))
        checksum = hashlib.sha256(record.checksum + record.head + digests.encode()).hexdigest()[:32]
        return m.DiskCopy(record.generation, checksum, str(replica.directory.path.relative_to(self._root)))

    async def _tidy(self) -> None:
        while True:
            await asyncio.sleep(_TIDY_EVERY)
            self._proposer.raise_floor()
            self._applier.release_staged_files()
            self._applier.forget_idle_refs()
            await self._views.drop_idle()

    async def _remove_strays(self) -> None:
        while not self.group.failure:
            try:
                await self.group.read_barrier()
            except Unavailable:
                await asyncio.sleep(1)
            else:
                return await self._applier.remove_strays()
        return None
