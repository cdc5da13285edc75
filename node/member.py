"""This node's part in one storage set: the log, the files and the replicas, wired together."""

import asyncio
from contextlib import suppress

from millpond.cluster.daemon import Background
from millpond.cluster.errors import Unavailable
from millpond.cluster.raft import Group, Peers, Timing
from millpond.cluster.rpc import messages as m
from millpond.cluster.state.entries import Stage
from millpond.node.access import Access
from millpond.node.colleagues import Colleagues
from millpond.node.config import NodeConfig
from millpond.node.git.command import Git
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.housekeeping.scheduler import Scheduler
from millpond.node.reads.inquiries import Inquiries
from millpond.node.reads.upload_pack import UploadPack
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.checkpoint import Checkpointer
from millpond.node.replicas.replica import Surroundings
from millpond.node.replicas.transfer import Transfers
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.files import FileStore
from millpond.node.writes.operations import Operations
from millpond.node.writes.proposer import Proposer
from millpond.node.writes.push_queue import PushQueue
from millpond.node.writes.receive_pack import ReceivePack
from millpond.node.writes.rewrite import Rewriter

_UPKEEP_EVERY = 2.0
_TIDY_PATIENCE = 2.0


class SetMember:
    def __init__(
        self,
        config: NodeConfig,
        data_dir: DataDir,
        git: Git,
        peers: Peers,
        colleagues: Colleagues,
        store: FileStore,
        housekeeping_slots: asyncio.Semaphore,
    ) -> None:
        name, scratch, folder = config.name, data_dir.scratch, data_dir.set_folder(colleagues.set_id)
        self.colleagues, self.store = colleagues, store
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
        self.upload_pack = UploadPack(name, git, access, views)
        self.receive_pack = ReceivePack(name, git, scratch, access, views, proposer, queue)
        self.inquiries = Inquiries(name, data_dir.root, group, applier)
        rewriter = Rewriter(name, git, access, views, proposer)
        self.optimizer = Optimizer(
            config.prune_after, housekeeping_slots, applier, access, proposer, rewriter, colleagues
        )
        self._scheduler = Scheduler(config, group, applier, self.optimizer, background)
        applier.observers.append(self._scheduler.notice)
        self._operations = Operations(name, group, applier, access, proposer, rewriter, self.optimizer)

    async def start(self) -> None:
        await self.group.start()
        for work in (self.checkpointer.run(), self._scheduler.run(), self._upkeep(), self._remove_strays()):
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
        return self.inquiries.summaries(operation.concerns)

    async def tidy(self, query: m.ReplicaQuery) -> m.Tidied:
        version = await self._applier.version(query.repository_id, _TIDY_PATIENCE)
        records = filter(None, (version.record, version.pool))
        found = [await self._applier.replicas[r.id].tidy() for r in records if r.id in self._applier.replicas]
        return m.Tidied(sum(each.loose_refs for each in found), sum(each.stale_files for each in found))

    async def stage(self, request: m.StageFiles) -> m.Nothing:
        stage, source = Stage(request.term, request.serial), self.colleagues.named(request.source)
        if self.group.failure:
            raise Unavailable(self.group.failure)
        await self._transfers.stage(stage, request.files, source)
        return m.Nothing()

    async def _upkeep(self) -> None:
        while True:
            await asyncio.sleep(_UPKEEP_EVERY)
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
