"""This node's part in one storage set: the log, the files and the replicas, wired together."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.raft import Group, Peers, Timing
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import recovery
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.moves import Arrival, Departure
from millpond.cluster.state.name_checksum import checksum_of_names
from millpond.cluster.state.records import File
from millpond.node.admission import Admissions
from millpond.node.backup.captures import Captures
from millpond.node.config import NodeConfig
from millpond.node.consensus.divergence import check_snapshot, compare_with_each_leader
from millpond.node.consensus.format_level import LevelRaiser
from millpond.node.consensus.incoming import IncomingPacks
from millpond.node.consensus.leader_transfer import LeaderTransfer
from millpond.node.consensus.proposer import Proposer
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.consensus.space_check import SpaceCheck
from millpond.node.context import SetContext
from millpond.node.events.compactor import EventCompactor
from millpond.node.events.reader import EventReader
from millpond.node.events.rewind import RewindPlanner
from millpond.node.git.command import Git
from millpond.node.git.origin.timeouts import Timeouts
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.housekeeping.scheduler import Scheduler
from millpond.node.imports.clone import Cloner
from millpond.node.imports.hydration import Hydration
from millpond.node.imports.long_operations import LongOperations
from millpond.node.imports.sync import Syncer
from millpond.node.intake.installer import Installer
from millpond.node.intake.intakes import Intakes
from millpond.node.lfs.compactor import IndexCompactor
from millpond.node.lfs.sweeper import Sweeper
from millpond.node.lfs.uploads import Uploads
from millpond.node.moves.inbound import InboundMoves
from millpond.node.moves.revival import prepare_revival
from millpond.node.moves.steps import MoveSteps
from millpond.node.partial.key_rotation import reseal
from millpond.node.partial.lazy_fetch import LazyFetcher
from millpond.node.purge.purger import Purger
from millpond.node.reads.metadata import MetadataReader
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.reads.router_copies import RouterCopies
from millpond.node.reads.upload_archive import UploadArchive
from millpond.node.reads.upload_pack import UploadPack
from millpond.node.replicas.adoption import Adopter
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.checkpoint import Checkpointer
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.faults import find_faults
from millpond.node.replicas.file_fetcher import FileFetcher
from millpond.node.replicas.lfs_copy import LfsCopier
from millpond.node.replicas.peer_copy import PeerCopier
from millpond.node.replicas.views import Views
from millpond.node.server.admin_commands import AdminCommands
from millpond.node.set_peers import SetPeers
from millpond.node.storage.data_dir import DataDir
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_store import LfsStore
from millpond.node.storage.space import Space
from millpond.node.writes.api_writes import ApiWrites
from millpond.node.writes.push_queue import PushQueue
from millpond.node.writes.receive_pack import ReceivePack
from millpond.node.writes.rewrite import Rewriter

_MAINTAIN_EVERY = 2.0
_CLEAN_UP_TIMEOUT = 2.0
_STOP_TIMEOUT = 2.0


@dataclass(frozen=True, kw_only=True)
class NodeContext:
    """What a node has only one of, and shares among its sets. Only the wiring in this folder sees it."""

    config: NodeConfig
    data_dir: DataDir
    git: Git
    secret: ClusterSecret
    peers: Peers
    space: Space
    file_fetcher: FileFetcher
    pack_cache: PackCache
    router_copies: RouterCopies
    admissions: Admissions
    housekeeping_slots: asyncio.Semaphore
    adopter: Adopter


class LocalSet:
    """Builds the parts of one set, from the lowest layer up, and runs its background loops.

    The endpoints call its public attributes. Once it has stopped it never runs again; `Sets` makes a new one.
    """

    def __init__(self, node: NodeContext, set_peers: SetPeers, store: FileStore, lfs_store: LfsStore) -> None:
        self._node = node
        self.set_peers = set_peers
        self.store = store
        self.lfs_store = lfs_store
        self.is_stopped = False
        self._background = Background()
        self._loops = Background()
        """Stopped before the log, whereas `_background` outlasts it to finish writing the replicas."""
        self._build_replicas_and_log()
        self.context = self._build_context()
        self._build_handlers(self.context)

    def _build_replicas_and_log(self) -> None:
        config, set_peers = self._node.config, self.set_peers
        folder = self._node.data_dir.set_folder(set_peers.set_id)
        self._replica_context = ReplicaContext(
            node=config.name,
            folder=folder / "repositories",
            store=self.store,
            peer_copier=PeerCopier(set_peers, self.store, self._node.file_fetcher, self._background),
            lfs_store=self.lfs_store,
            lfs_copier=LfsCopier(
                set_peers, self.store, self.lfs_store, self._node.file_fetcher, self._background
            ),
            background=self._background,
            # The group needs the applier, and so does not exist yet.
            read_barrier=lambda: self.group.read_barrier(),
        )
        self.applier = Applier(self._replica_context, self._node.adopter)
        self.group: Group[Decision] = Group(
            set_peers.set_id,
            [storage.id for storage in set_peers.storage_set.members],
            folder / "log",
            self.applier,
            self._node.peers,
            Timing(min(Timing.heartbeat, config.election_timeout / 5), config.election_timeout),
            lambda snapshot: check_snapshot(self.applier.state, snapshot),
        )
        self.checkpointer = Checkpointer(
            config, self.group, self.applier, self.store, self.lfs_store, set_peers
        )
        self.leader_transfer = LeaderTransfer(self.group, self.applier, set_peers, self._background)

    def _build_context(self) -> SetContext:
        node, scratch = self._node, self._node.data_dir.scratch
        views = Views(self.store, scratch, self.applier)
        proposer = Proposer(self.group, self.applier, self.store, scratch, self.set_peers, self.checkpointer)
        incoming = IncomingPacks(self.set_peers.me.id)
        incoming.observers.append(
            lambda ended: node.pack_cache.forget_where(lambda key: key.incoming == ended)
        )
        route_check = RouteCheck(self.group, self.applier, self.leader_transfer, incoming)
        space_check = SpaceCheck(node.config.name, node.space, self.leader_transfer)
        lazy_fetcher = LazyFetcher(
            git=node.git,
            scratch=scratch,
            secret=node.secret,
            timeouts=Timeouts.for_lazy_fetches(node.config.origin_timeout, node.config.lazy_fetch_timeout),
            set_peers=self.set_peers,
            background=self._background,
            applier=self.applier,
            views=views,
            group=self.group,
            proposer=proposer,
            route_check=route_check,
            space_check=space_check,
        )
        return SetContext(
            node=node.config.name,
            git=node.git,
            scratch=scratch,
            secret=node.secret,
            admissions=node.admissions,
            origin_timeouts=Timeouts.for_jobs(node.config.origin_timeout),
            push_rule_timeout=node.config.push_rule_timeout,
            merge_timeout=node.config.merge_timeout,
            set_peers=self.set_peers,
            background=self._background,
            store=self.store,
            peer_copier=self._replica_context.peer_copier,
            lfs_store=self.lfs_store,
            lfs_copier=self._replica_context.lfs_copier,
            applier=self.applier,
            suspects=self.applier.suspects,
            views=views,
            group=self.group,
            proposer=proposer,
            route_check=route_check,
            incoming=incoming,
            space_check=space_check,
            lazy_fetcher=lazy_fetcher,
        )

    def _build_handlers(self, context: SetContext) -> None:
        node, config = self._node, self._node.config

        # Reads and writes.
        self.upload_archive = UploadArchive(context, node.pack_cache, node.config.browse_timeout)
        self.upload_pack = UploadPack(context, node.pack_cache, node.router_copies)
        self.metadata = MetadataReader(context, node.data_dir.root)
        self.events = EventReader(context)
        self.rewind_planner = RewindPlanner(context, config.event_retention)
        self.receive_pack = ReceivePack(context, PushQueue(context))
        self.api_writes = ApiWrites(context, self.receive_pack)

        # Git LFS.
        index_compactor = IndexCompactor(context)
        self.lfs_uploads = Uploads(context, index_compactor, grace=config.prune_after)
        self._sweeper = Sweeper(context)

        # Housekeeping.
        rewriter = Rewriter(context)
        self.optimizer = Optimizer(context, rewriter, config, node.housekeeping_slots)
        self.purger = Purger(context, self.optimizer)
        self._scheduler = Scheduler(context, self.optimizer, quiet_for=config.housekeeping_delay)
        self._compactor = EventCompactor(context, retention=config.event_retention)
        self.applier.observers += [self._scheduler.notice, self._compactor.notice, index_compactor.notice]

        # Backups and imports.
        self.captures = Captures(context)
        self.intakes = Intakes(context, node.space, node.file_fetcher)
        self._leases = (self.captures.leases, self.intakes.leases)
        self.long_operations = LongOperations(context.background)
        self.cloner = Cloner(context, self.intakes.leases)
        self.syncer = Syncer(context, self.intakes)
        self.hydration = Hydration(context, rewriter, self.optimizer)

        # Administration and moves.
        self._admin_commands = AdminCommands(
            context, rewriter, self.optimizer, Installer(context, self.intakes)
        )
        self.move_steps = MoveSteps(context)
        self.inbound_moves = InboundMoves(context)
        self.level_raiser = LevelRaiser(self.applier, context.proposer, self.set_peers)

    async def start(self) -> None:
        """It follows the leader, but does not vote until the check for a rollback allows it."""
        await self.group.start(may_vote=False)
        self._loops.spawn(compare_with_each_leader(self.group, self.applier, self.set_peers))
        loops = self._scheduler.run, self._maintain, self._follow_rotations, self._remove_strays
        for loop in (self.checkpointer.run, self._compactor.run, self._sweeper.run, *loops):
            self._loops.spawn(loop())

    async def prepare_revival(self) -> None:
        """Leave the set for good, and keep serving its files to the set that takes its place."""
        self.is_stopped = True
        await self._loops.close()
        await prepare_revival(self.group, self.applier)

    async def stop(self) -> None:
        """Nothing needs flushing: the log has whatever the disk lacks."""
        self.is_stopped = True
        await self._loops.close()
        await self.group.stop()
        # So that stock git finds the latest refs while the node is stopped.
        for replica in self._replica_context.behind.copy():
            if replica.is_deferred:
                replica.wake()
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT):
                while self._replica_context.behind:
                    await asyncio.sleep(0.01)
        await self._background.close()
        await blocking(self.lfs_store.write_unwritten)
        self._forget_what_was_read()
        await self.context.views.drop_idle()
        for leases in self._leases:
            await leases.drop_ended(everything=True)

    def on_damaged_file(self, file: File, fault: MillpondError) -> None:
        """The store has dropped a damaged file. Each replica that links to it fetches it again."""
        self._forget_what_was_read()
        for replica in self.applier.replicas.values():
            if file in replica.target.files.values():
                replica.mark_damaged(fault)

    def status(self) -> m.SetStatus:
        repositories, moves = self.applier.state.repositories, self.applier.state.moves
        under_way: list[Departure | Arrival] = [*moves.departures.values(), *moves.arrivals.values()]
        active = self._replica_context.active & self._replica_context.behind
        deferred = sum(replica.is_deferred for replica in active)
        return m.SetStatus(
            set=self.set_peers.storage_set,
            term=self.group.term,
            leader=self.group.leader,
            failure=self._failure(),
            repositories=len(repositories.records) - len(repositories.pool_members),
            replicas_behind=len(self._replica_context.behind) - deferred,
            replicas_deferred=deferred,
            moves=tuple(each.move for each in under_way),
            applied=self.group.applied_index,
            has_diverged=self.group.has_diverged,
            faults=find_faults(repositories, active),
            digest=self._replica_context.digest.value(),
            level=self.applier.state.level,
            rolled_back=self.group.rolled_back,
            positions=self.group.positions(),
            lacks_entry=self.group.lacks_entry,
            names_checksum=self._names_checksum(),
            avoids_lead=self.leader_transfer.avoids_lead,
        )

    async def history(self) -> recovery.History:
        await self.group.read_barrier()
        return recovery.History(tuple(self.applier.state.history))

    async def manifest(self, request: m.ManifestRequest) -> m.ReplicaManifest:
        # Its generations are not the set's, unless it is the survivor from which the set is revived.
        if self.group.has_diverged and not self.is_stopped:
            raise Unavailable(f"{self.set_peers.me.name} has diverged from storage set {request.set_id}")
        return await self.metadata.manifest(request)

    async def operate(self, request: m.OperationRequest) -> m.Summaries:
        operation = request.operation
        await self._admin_commands.run(request.request_id, operation)
        return self.metadata.summaries(operation.concerns)

    async def clean_up(self, query: m.ReplicaQuery) -> m.CleanedUp:
        await self.group.read_barrier()
        version = await self.applier.version(query.repository_id, _CLEAN_UP_TIMEOUT)
        records = filter(None, (version.record, version.pool))
        found = [
            await self.applier.replicas[r.id].clean_up() for r in records if r.id in self.applier.replicas
        ]
        return m.CleanedUp(sum(each.loose_refs for each in found), sum(each.stale_files for each in found))

    async def stage(self, request: m.StageFiles) -> m.Nothing:
        stage = Stage(request.term, request.serial)
        source = self.set_peers.member_with_id(request.source)
        if self.group.failure:
            raise Unavailable(self.group.failure)
        await self.context.peer_copier.stage(stage, request.files, source)
        return m.Nothing()

    async def release(self, lease: m.LeaseRequest) -> m.Nothing:
        for leases in self._leases:
            leases.release(lease.id)
        return m.Nothing()

    async def free_unused_files(self) -> None:
        """Catch up with the log, and then keep only what the records and the running requests need."""
        await self.group.read_barrier()
        self.context.proposer.raise_floor()
        await self.checkpointer.checkpoint()
        self.applier.release_staged_files()
        await self._sweeper.sweep()
        self._node.pack_cache.forget_where(self._is_outdated)
        self.receive_pack.small_packs.forget()
        self.context.views.start_afresh()
        await self.context.views.drop_idle()

    def folders_in_flux(self) -> list[Path]:
        """The set's folders that can have a file which no record lists."""
        _, staged_uploads = self.lfs_store.folders
        return [
            *self.store.folders,
            staged_uploads,
            *(replica.directory.path for replica in self._replica_context.behind),
        ]

    async def release_leases_with(self, paths: Collection[Path]) -> None:
        """End the captures and intakes that have any of these files. Their clients begin again."""
        for leases in self._leases:
            leases.release_those_with(paths)
            await leases.drop_ended()

    def _failure(self) -> str | None:
        if self.group.has_diverged:
            return (
                f"{self.group.failure} A storage of this set has gone back in time, and this one may have "
                "pushes that the leader lacks. Its copies are kept as bare repositories in "
                f"{self._replica_context.folder.absolute()}: push what is missing from there, and then "
                "start this node on a new, empty data directory."
            )
        return self.group.failure or ("it has been stopped" if self.is_stopped else None)

    def _names_checksum(self) -> int:
        state = self.applier.state
        left = (n for each in state.moves.departures.values() if each.handed_off for n in each.repository_ids)
        return state.repositories.names_checksum ^ checksum_of_names(
            state.repositories.records[n] for n in left
        )

    def _forget_what_was_read(self) -> None:
        self.receive_pack.small_packs.forget()
        self.context.views.start_afresh()
        self._node.pack_cache.forget_where(lambda key: key.set_id == self.set_peers.set_id)

    def _is_outdated(self, key: Key) -> bool:
        """Whether no request can ask for this response again. It may hold objects that have been pruned."""
        record = self.applier.state.repositories.records.get(key.repository_id)
        is_current = record is not None and (record.epoch, record.generation) == (key.epoch, key.generation)
        return key.set_id == self.set_peers.set_id and not is_current

    async def _maintain(self) -> None:
        while True:
            await next_tick(_MAINTAIN_EVERY)
            self.context.proposer.raise_floor()
            self.applier.release_staged_files()
            self._replica_context.ref_cache.trim()
            self.inbound_moves.drop_ended()
            self.long_operations.drop_abandoned()
            self._node.pack_cache.forget_where(self._is_outdated)
            await self.context.views.drop_idle()
            for leases in self._leases:
                await leases.drop_ended()
            # Staged files may be what fills the disk. They would follow the lead round the set.
            if (
                self.group.is_leader
                and self._node.space.stays_low
                and not self.context.proposer.has_open_stage
            ):
                await self.leader_transfer.to_node_with_space()

    async def _follow_rotations(self) -> None:
        while True:
            await next_tick(_MAINTAIN_EVERY)
            if self.group.is_leader:
                await reseal(self._node.secret, self.applier.state.repositories, self.context.proposer)

    async def _remove_strays(self) -> None:
        while not self.group.failure:
            try:
                await self.group.read_barrier()
            except Unavailable:
                await asyncio.sleep(1)
            else:
                return await self.applier.remove_strays()
        return None
