"""This node's part in one storage set: the log, the files and the replicas, wired together."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from millpond.cluster.daemon import Background
from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.raft import Group, Peers, Timing
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import recovery
from millpond.cluster.secret import ClusterSecret
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.moves import Arrival, Departure
from millpond.cluster.state.names import name_checksum
from millpond.cluster.state.records import File
from millpond.node.access import Access
from millpond.node.admission import Admissions
from millpond.node.backup.captures import Captures
from millpond.node.backup.holds import Holds
from millpond.node.backup.installer import Installer
from millpond.node.backup.intakes import Intakes
from millpond.node.chores import Chores
from millpond.node.colleagues import Colleagues
from millpond.node.config import NodeConfig
from millpond.node.divergence import check_snapshot, compare_with_each_leader
from millpond.node.events.binder import Binder
from millpond.node.events.reader import Reader
from millpond.node.git.command import Git
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.housekeeping.scheduler import Scheduler
from millpond.node.imports.download import Downloader
from millpond.node.imports.updates import Updates
from millpond.node.kit import Kit
from millpond.node.levels import LevelRaiser
from millpond.node.moves.arrivals import Arrivals
from millpond.node.moves.salvage import salvage
from millpond.node.moves.steps import MoveSteps
from millpond.node.partial.hydration import Hydration
from millpond.node.partial.loader import Loader
from millpond.node.partial.resealing import reseal
from millpond.node.reads.inquiries import Inquiries
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.reads.upload_pack import UploadPack
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.checkpoint import Checkpointer
from millpond.node.replicas.downloads import Downloads
from millpond.node.replicas.faults import find_faults
from millpond.node.replicas.replica import Surroundings
from millpond.node.replicas.transfer import Transfers
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.files import FileStore
from millpond.node.storage.space import Space
from millpond.node.writes.edits import Edits
from millpond.node.writes.joint_check import JointCheck
from millpond.node.writes.operations import Operations
from millpond.node.writes.proposer import Proposer
from millpond.node.writes.push_queue import PushQueue
from millpond.node.writes.receive_pack import ReceivePack
from millpond.node.writes.rewrite import Rewriter

_UPKEEP_EVERY = 2.0
_TIDY_PATIENCE = 2.0


@dataclass(frozen=True)
class Facilities:
    """What all the sets of one node share."""

    config: NodeConfig
    data_dir: DataDir
    git: Git
    peers: Peers
    space: Space
    downloads: Downloads
    housekeeping_slots: asyncio.Semaphore
    admissions: Admissions
    pack_cache: PackCache
    secret: ClusterSecret


class SetMember:
    def __init__(self, shared: Facilities, colleagues: Colleagues, store: FileStore) -> None:
        config, data_dir, git, peers = shared.config, shared.data_dir, shared.git, shared.peers
        name, scratch, folder = config.name, data_dir.scratch, data_dir.set_folder(colleagues.set_id)
        self.colleagues, self.store, self._space = colleagues, store, shared.space
        self._pack_cache = shared.pack_cache
        self.is_stopped = False
        self._background = background = Background()
        self._transfers = Transfers(colleagues, store, shared.downloads, background)
        self._around = Surroundings(
            name,
            folder / "repositories",
            store,
            self._transfers,
            background,
            lambda: self.group.read_barrier(),
        )
        self.applier = applier = Applier(self._around)
        members = [member.id for member in colleagues.storage_set.members]
        timing = Timing(min(Timing.heartbeat, config.election_timeout / 5), config.election_timeout)
        self.group = group = Group(
            colleagues.set_id,
            members,
            folder / "log",
            applier,
            peers,
            timing,
            lambda data: check_snapshot(applier.state, data),
        )

        self._views = views = Views(store, scratch, applier)
        self._proposer = proposer = Proposer(group, applier, store, scratch, colleagues)
        self._access = access = Access(group, applier, colleagues, shared.space, background)
        queue = PushQueue(name, applier, proposer, JointCheck(git, scratch, views), background)
        self.checkpointer = Checkpointer(config, group, applier, store, colleagues)
        self.loader = loader = Loader(
            git, scratch, shared.secret, group, applier, access, views, proposer, colleagues, background
        )
        self.upload_pack = UploadPack(
            name, git, scratch, access, views, shared.admissions, shared.pack_cache, loader
        )
        self.receive_pack = ReceivePack(
            name, git, scratch, access, views, proposer, queue, shared.admissions.pushes, loader
        )
        edits = Edits(name, access, proposer, self.receive_pack, shared.admissions.pushes)
        self.kit = Kit(name, git, scratch, access, views, loader, shared.admissions, edits)
        self.inquiries = Inquiries(name, data_dir.root, group, applier)
        rewriter = Rewriter(name, git, access, views, proposer)
        self.optimizer = Optimizer(
            config.prune_after, shared.housekeeping_slots, applier, access, proposer, rewriter, colleagues
        )
        self._scheduler = Scheduler(config, group, applier, self.optimizer, background)
        applier.observers.append(self._scheduler.notice)
        self.events = Reader(group, applier, access, store)
        self._binder = Binder(
            name, config.event_retention, group, applier, access, store, proposer, background
        )
        applier.observers.append(self._binder.notice)
        me = colleagues.me
        self.captures = Captures(me, group, applier, store, self._transfers, Holds(scratch, "capture"))
        self.intakes = Intakes(me, store, shared.space, shared.downloads, scratch)
        self._holds = (self.captures.holds, self.intakes.holds)
        installer = Installer(name, git, scratch, group, applier, access, views, self.intakes)
        self._operations = Operations(
            name, group, applier, access, proposer, rewriter, self.optimizer, installer
        )
        self.chores, self.hydration = Chores(background), Hydration(loader, rewriter, self.optimizer)
        self.downloader = Downloader(name, git, scratch, shared.secret, access, self.intakes.holds)
        self.updates = Updates(name, git, shared.secret, store, access, views, proposer, self.intakes)
        self.move_steps = MoveSteps(group, applier, proposer)
        self.arrivals = Arrivals(
            group, applier, proposer, self._transfers, store, scratch, colleagues, background
        )
        self.levels = LevelRaiser(applier, proposer, colleagues)
        self._duties = Background()

    async def start(self) -> None:
        """It follows, but does not vote until it is allowed to."""
        await self.group.start(may_vote=False)
        self._duties.spawn(compare_with_each_leader(self.group, self.applier, self.colleagues))
        duties = self._scheduler.run, self._upkeep, self._follow_rotations, self._remove_strays
        for duty in (self.checkpointer.run, self._binder.run, *duties):
            self._duties.spawn(duty())

    async def salvage(self) -> None:
        self.is_stopped = True
        await self._duties.close()
        await salvage(self.group, self.applier)

    async def stop(self) -> None:
        """Nothing needs flushing: the log has whatever the disk lacks."""
        self.is_stopped = True
        await self._duties.close()
        await self.group.stop()
        # So that stock git finds the latest refs while the node is stopped.
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                while self._around.behind:
                    await asyncio.sleep(0.01)
        await self._background.close()
        self._forget_what_was_read()
        await self._views.drop_idle()
        for holds in self._holds:
            await holds.drop_ended(everything=True)

    def distrust(self, file: File, fault: MillpondError) -> None:
        """The store has dropped a damaged file. Each replica that links to it fetches it again."""
        self._forget_what_was_read()
        for replica in self.applier.replicas.values():
            if file in replica.target.files.values():
                replica.set_aside(fault)

    def status(self) -> m.SetStatus:
        catalog, moves = self.applier.state.catalog, self.applier.state.moves
        under_way: list[Departure | Arrival] = [*moves.departures.values(), *moves.arrivals.values()]
        return m.SetStatus(
            set=self.colleagues.storage_set,
            term=self.group.term,
            leader=self.group.leader,
            failure=self._failure(),
            repositories=len(catalog.records) - len(catalog.members),
            replicas_behind=len(self._around.behind),
            moves=tuple(each.move for each in under_way),
            applied=self.group.applied_index,
            has_diverged=self.group.has_diverged,
            faults=find_faults(catalog, self._around.behind),
            digest=self._around.digest.value(),
            level=self.applier.state.level,
            rolled_back=self.group.rolled_back,
            positions=self.group.positions(),
            lacks_entry=self.group.lacks_entry,
            names_checksum=self._names_checksum(),
        )

    async def history(self) -> recovery.History:
        await self.group.read_barrier()
        return recovery.History(tuple(self.applier.state.history))

    async def manifest(self, request: m.ManifestRequest) -> m.Manifest:
        # Its generations are not the set's, unless it is the survivor from which the set is revived.
        if self.group.has_diverged and not self.is_stopped:
            raise Unavailable(f"{self.colleagues.me.name} has diverged from storage set {request.set_id}")
        return await self.inquiries.manifest(request)

    async def operate(self, request: m.OperationRequest) -> m.Summaries:
        operation = request.operation
        await self._operations.carry_out(request.request_id, operation)
        return self.inquiries.summaries(operation.concerns)

    async def tidy(self, query: m.ReplicaQuery) -> m.Tidied:
        await self.group.read_barrier()
        version = await self.applier.version(query.repository_id, _TIDY_PATIENCE)
        records = filter(None, (version.record, version.pool))
        found = [await self.applier.replicas[r.id].tidy() for r in records if r.id in self.applier.replicas]
        return m.Tidied(sum(each.loose_refs for each in found), sum(each.stale_files for each in found))

    async def stage(self, request: m.StageFiles) -> m.Nothing:
        stage, source = Stage(request.term, request.serial), self.colleagues.named(request.source)
        if self.group.failure:
            raise Unavailable(self.group.failure)
        await self._transfers.stage(stage, request.files, source)
        return m.Nothing()

    async def release(self, held: m.Held) -> m.Nothing:
        for holds in self._holds:
            holds.release(held.id)
        return m.Nothing()

    def _failure(self) -> str | None:
        if self.group.has_diverged:
            return (
                f"{self.group.failure} A storage of this set has gone back in time, and this one may have "
                "pushes that the leader lacks. Its copies are kept as bare repositories in "
                f"{self._around.folder.absolute()}: push what is missing from there, and then start this "
                "node on a new, empty data directory."
            )
        return self.group.failure or ("it has been stopped" if self.is_stopped else None)

    def _names_checksum(self) -> int:
        state = self.applier.state
        checksum = state.catalog.names_checksum
        for departure in state.moves.departures.values():
            for repository_id in departure.repository_ids if departure.handed_off else ():
                checksum ^= name_checksum(state.catalog.records[repository_id])
        return checksum

    def _forget_what_was_read(self) -> None:
        self._views.start_afresh()
        self._pack_cache.forget_where(lambda key: key.set_id == self.colleagues.set_id)

    def _is_outdated(self, key: Key) -> bool:
        """No request can ask for it again, and it may hold objects that have been pruned."""
        record = self.applier.state.catalog.records.get(key.repository_id)
        is_current = record is not None and (record.epoch, record.generation) == (key.epoch, key.generation)
        return key.set_id == self.colleagues.set_id and not is_current

    async def _upkeep(self) -> None:
        while True:
            await asyncio.sleep(_UPKEEP_EVERY)
            self._proposer.raise_floor()
            self.applier.release_staged_files()
            self._around.ref_memory.trim()
            self.arrivals.drop_ended()
            self.chores.drop_abandoned()
            self._pack_cache.forget_where(self._is_outdated)
            await self._views.drop_idle()
            for holds in self._holds:
                await holds.drop_ended()
            if self.group.is_leader and not self._space.room:
                await self._access.yield_to_roomier()

    async def _follow_rotations(self) -> None:
        while True:
            await asyncio.sleep(_UPKEEP_EVERY)
            if self.group.is_leader:
                await reseal(self.loader.secret, self.applier.state.catalog, self._proposer)

    async def _remove_strays(self) -> None:
        while not self.group.failure:
            try:
                await self.group.read_barrier()
            except Unavailable:
                await asyncio.sleep(1)
            else:
                return await self.applier.remove_strays()
        return None
