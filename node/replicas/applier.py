"""Applies committed entries to the state machine, and passes its changes to the replicas."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import structlog

from millpond.cluster.errors import ReplicaBehind, StaleRoute
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.entries import AddLfs, MergeLfs, Push, Repack, Stage
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import NO_REFS, File, Pack, Repository
from millpond.cluster.state.repositories import Change
from millpond.node.git.packs import NewPack
from millpond.node.git.refs import RefTable
from millpond.node.replicas.adoption import Adopter
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.directory import directory_name, directory_names
from millpond.node.replicas.event_notifier import EventNotifier
from millpond.node.replicas.ref_steps import RefStep
from millpond.node.replicas.replica import Replica
from millpond.node.replicas.suspected_damage import Suspects
from millpond.node.replicas.syncing import sync_replicas
from millpond.node.replicas.usage import Usage
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore

log = structlog.get_logger()

_CHECKS_AT_ONCE = 4
_CHECK_TIMEOUT = 5.0
_REQUESTS_FIRST_FOR = 0.5


@dataclass(frozen=True)
class Version:
    """A repository as this node's disk had it at one moment."""

    record: Repository
    refs: RefTable
    pool: Repository | None
    incoming: Sequence[NewPack] = ()
    """Packs that wait for a pre-receive check, if this version is for that check to read."""

    @property
    def packs_with_pool(self) -> tuple[Pack, ...]:
        return (*self.record.packs, *(self.pool.packs if self.pool else ()))

    async def without_hidden_refs(self) -> "Version":
        if not (patterns := self.record.rules.hidden_refs):
            return self
        is_slow = self.refs.is_slow_to_filter(patterns)
        refs = await blocking(self.refs.without, patterns) if is_slow else self.refs.without(patterns)
        return Version(self.record, refs, self.pool, self.incoming)


class Applier:
    """The state machine as Raft sees it. It never waits for the replicas, which are written later.

    Every record in `state` has a replica in `replicas`, whose `target` is that record.
    """

    def __init__(self, context: ReplicaContext, adopter: Adopter | None = None) -> None:
        self._context = context
        self._adopter = adopter or Adopter()
        self.state = State()
        self.replicas = context.replicas
        self.replaced_bytes = 0
        """The size of the files that records have stopped listing, which the next checkpoint may free."""
        self.has_dropped_objects = False
        """Objects were pruned or deleted. They may be secrets, so the next checkpoint should come soon."""
        self.newly_blocked: set[str] = set()
        """The objects that have been purged, and that this node has not yet looked for in its other files."""
        self.observers: list[Callable[[Repository], None]] = []
        self.suspects = Suspects(context.node)
        self.usage = Usage()
        self.notifier = EventNotifier()
        self._durability_lock = asyncio.Lock()
        self._releasing = False
        self._requests_first_until = 0.0

    def apply(self, index: int, term: int, command: bytes) -> Decision:
        entry = codec.decode_entry(command)
        applied, changed = self.state.apply(term, entry), []
        is_inline = isinstance(entry.command, Push | Repack) and not entry.stage
        if isinstance(entry.command, AddLfs) and applied.changes:
            self._context.lfs_store.pin(index, entry.command.uploaded, entry.inline)
        for change in applied.changes:
            step = None
            if change.refs:
                before = change.before.checksum if change.before else NO_REFS
                step = RefStep(before, change.refs, entry.inline.get(change.refs.digest))
                self._context.store.pin(index, [change.refs], {})
            changed.append(self._note(index, change, entry.inline))
            changed[-1].follow(change.after, step, is_inline=is_inline)
            if change.after:
                for observer in self.observers:
                    observer(change.after)
        if sum(change.before is None for change in applied.changes) > _CHECKS_AT_ONCE:
            self._requests_first_until = time.monotonic() + _REQUESTS_FIRST_FOR
        # Small writes come by the thousand, and most of their files are soon merged away.
        if is_inline or isinstance(entry.command, AddLfs | MergeLfs):
            for replica in changed:
                replica.wake_soon()
            changed = []
        self._wake(changed)
        return applied.decision

    def skip(self, index: int, term: int) -> None:
        self.state.begin_term(term)
        self.release_staged_files()

    def restore(self, index: int, term: int, snapshot: bytes) -> None:
        known = self.state.repositories.records
        self.state = State(codec.decode_snapshot(snapshot))
        self._context.lfs_store.may_have_garbage = True
        records = self.state.repositories.records
        changed = []
        for repository_id in known.keys() | records.keys():
            before, after = known.get(repository_id), records.get(repository_id)
            if before != after:
                changed.append(self._note(index, Change(before, after), {}))
                changed[-1].jump_to(after)
        if not known and len(changed) > _CHECKS_AT_ONCE:
            self._adopter.begin(self._context, changed)
            self._context.background.spawn(self._check_unadopted(changed))
            self.release_staged_files()
        else:
            self._wake(changed)

    async def version(self, repository_id: int, timeout: float) -> Version:
        """Wait until the disk has all that the state machine has of the repository, and of its pool."""
        record = self.state.repositories.records.get(repository_id)
        if record is None:
            raise StaleRoute(f"repository {repository_id} is not in this storage set")
        try:
            async with asyncio.timeout(timeout):
                replica, generation = self.replicas[record.id], record.generation
                while True:
                    applied, refs = await replica.reach(generation)
                    if (network := applied.network) is None:
                        return Version(applied, refs, None)
                    if network.pool_id not in self.replicas:
                        raise StaleRoute(f"{record.label} has left its network")
                    pool, _ = await self.replicas[network.pool_id].reach(network.pool_generation)
                    if pool.pruned_at <= network.pool_generation:
                        return Version(applied, refs, pool)
                    # The pool has been pruned since, so it may lack objects that these refs reach.
                    generation = applied.generation + 1
        except TimeoutError:
            raise ReplicaBehind(f"{self._context.node} is still catching up on {record.label}") from None

    def version_in_memory(self, repository_id: int) -> Version | None:
        """The latest version, if its refs are in memory and the store has its packs, written or not."""
        replica = self.replicas.get(repository_id)
        if replica is None or (refs := replica.latest_refs()) is None:
            return None
        if (network := replica.target.network) is None:
            return Version(replica.target, refs, None)
        pool = self.replicas[network.pool_id]
        return Version(replica.target, refs, pool.target) if pool.has_all_files else None

    def expect_refs(self, repository_id: int, refs: RefTable) -> None:
        """The leader has proposed entries that lead to these refs."""
        if replica := self.replicas.get(repository_id):
            replica.expected_refs = refs

    async def make_durable(self, index: int) -> frozenset[int]:
        """Make all that has been applied durable, except replicas marked damaged. Return the ids of those.

        `index` has been applied. Packs that were replaced by then need no file.
        """
        async with self._durability_lock:
            await failpoint("flushing", self._context.node)
            # The sync would wake each replica that is still unchecked, which takes several times as long.
            await self._adopter.wait()
            return await sync_replicas(self._context, index)

    async def let_requests_go_first(self) -> None:
        """Wait briefly after a network has been adopted, so that writes which waited for it go first."""
        if (wait := self._requests_first_until - time.monotonic()) > 0:
            await asyncio.sleep(wait)

    def report_missing(self, repository_id: int, file: File) -> str | None:
        """Unless the file has just been replaced, its owner needs repair."""
        replica = self.replicas.get(repository_id)
        fault = f"file {file.digest[:12]} is missing"
        if replica is None or replica.deleted or file not in replica.target.files.values():
            return None
        replica.mark_damaged(ReplicaBehind(fault))
        return fault

    async def try_all(self) -> None:
        """Give each replica that is behind one try at catching up."""
        await self._check(list(self._context.behind))

    async def remove_strays(self) -> None:
        """Remove the directories whose deletion a crash cut short. The state must be current."""
        found = await blocking(directory_names, self._context.folder)
        # Listed first: a directory is made only after its replica, so a new one cannot pass for a stray.
        known = {directory_name(each.target.id, each.target.epoch) for each in self.replicas.values()}
        for name in found - known:
            path = self._context.folder / name
            log.info("removing a stray directory", path=str(path))
            await blocking(disk.remove, path)

    def release_staged_files(self) -> None:
        def ended() -> tuple[FileStore, Stage] | None:
            stores = self._context.store, self._context.lfs_store
            return next(
                ((store, each) for store in stores for each in store.stages() if self.state.is_over(each)),
                None,
            )

        async def release() -> None:
            try:
                while found := ended():
                    store, stage = found
                    await blocking(store.release, stage)
            finally:
                self._releasing = False

        if not self._releasing and ended():
            self._releasing = True
            self._context.background.spawn(release())

    def _note(self, index: int, change: Change, inline: Mapping[str, bytes]) -> Replica:
        added = change.after.files_not_in(change.before).values() if change.after else ()
        removed = change.before.files_not_in(change.after).values() if change.before else ()
        self._context.store.pin(index, added, inline)
        self.replaced_bytes += sum(file.size for file in removed)
        if change.before and (not change.after or change.after.pruned_at != change.before.pruned_at):
            self.has_dropped_objects |= bool(removed)
            if change.before.lfs_not_in(change.after):
                self._context.lfs_store.may_have_garbage = True
        if change.before and change.after and change.after.blocked != change.before.blocked:
            self.newly_blocked.update(set(change.after.blocked).difference(change.before.blocked))
        self.usage.note(self.state.repositories, change, added, removed)
        if removed:
            self._context.store.note_replaced(index, self._packs_left_unused(change))
        self.notifier.note(index, change)
        replica = self.replicas.get(change.repository_id)
        if change.after and (
            replica is None or replica.deleted or replica.target.epoch != change.after.epoch
        ):
            if replica:
                replica.follow(None)
                replica.wake()
            self.replicas[change.after.id] = Replica(self._context, change.after)
        return self.replicas[change.repository_id]

    def _packs_left_unused(self, change: Change) -> list[File]:
        packs = change.before.packs if change.before else ()
        return [file for pack in packs for file in (pack.data, pack.index) if not self.usage.is_held(file)]

    def _wake(self, replicas: Sequence[Replica]) -> None:
        if len(replicas) > _CHECKS_AT_ONCE:
            self._context.background.spawn(self._check(replicas))
        else:
            for replica in replicas:
                replica.wake()
        self.release_staged_files()

    async def _check_unadopted(self, replicas: Sequence[Replica]) -> None:
        await self._adopter.wait()
        await self._check([replica for replica in replicas if replica in self._context.behind])

    async def _check(self, replicas: Iterable[Replica]) -> None:
        """Work through many replicas, a few at a time. One that a request needs goes ahead by itself."""
        await self.let_requests_go_first()
        queue = iter(replicas)

        async def work() -> None:
            for replica in queue:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_TIMEOUT):
                        await replica.attempt()
                if not replica.was_asked_for:
                    replica.forget_refs()

        await asyncio.gather(*(work() for _ in range(_CHECKS_AT_ONCE)))
