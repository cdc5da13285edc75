"""Keeps one repository or pool on disk in step with the log, whatever the others are doing."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import structlog

from millpond.cluster.errors import MillpondError, ReplicaBehind, StaleRoute
from millpond.cluster.rpc.messages import CleanedUp
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Repository
from millpond.node.git.refs import RefTable
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.directory import ReplicaDirectory, directory_name
from millpond.node.replicas.ref_steps import RefStep, changes_of, steps_to

log = structlog.get_logger()

_FIRST_RETRY, _LAST_RETRY = 0.05, 2.0
_POOL_TIMEOUT = 1.0
_QUIET, _LONGEST_DELAY = 0.5, 5.0
"""Small changes are written when none has come for the first time, or after the second."""


class Replica:
    """At most one task moves `applied` towards `target`. The directory changes only under the disk lock.

    While `damage` is set, `reach` refuses every request. It is cleared only by a write that checks the whole
    directory.
    """

    def __init__(self, context: ReplicaContext, record: Repository) -> None:
        self._context = context
        path = f"{context.folder}/{directory_name(record.id, record.epoch)}"
        self.directory = ReplicaDirectory(path, context.store)
        self.target = record
        """What the log says."""
        self.applied: Repository | None = None
        """What the disk holds. None until it has been checked, after a start."""
        self.deleted = False
        self.damage: str | None = None
        """Why the replica is marked damaged."""
        self.was_asked_for = False
        self.expected_refs: RefTable | None = None
        """On the leader, the refs after the last entry that it proposed. Their checksum says if they hold."""
        self._needs_disk_at = record.generation
        """The last generation whose files may not have come inline."""
        self._deferred: tuple[Repository, list[RefStep]] | None = None
        """The last record before that generation, and the way there, if the disk has not reached it."""
        self._refs: RefTable | None = None
        self._steps: list[RefStep] = []
        self.disk_lock = asyncio.Lock()
        self._progress = asyncio.Event()
        self._running = self._gone = False
        self._times_marked = 0
        self._advanced_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._is_woken = False
        """Since its last step began. Until the next begins there is no timer."""

    @property
    def is_catching_up(self) -> bool:
        return self._running

    @property
    def is_deferred(self) -> bool:
        """It lacks only small changes, which it will take in one step."""
        return self._timer is not None and not self._running

    @property
    def is_busy(self) -> bool:
        return self._running or self.disk_lock.locked()

    @property
    def stalled_for(self) -> float:
        """How long it has tried to follow the log without getting any further."""
        is_trying = self._running and self.applied is not self.target
        return time.monotonic() - self._advanced_at if is_trying else 0

    @property
    def has_all_files(self) -> bool:
        """Whether the store has every file of `target`, on disk or in memory."""
        is_sound = not (self.damage or self.deleted)
        return is_sound and self.applied is not None and self.applied.generation >= self._needs_disk_at

    def latest_refs(self) -> RefTable | None:
        """Those of `target`, if they are in memory and `has_all_files` holds."""
        for refs in (self.expected_refs, self._refs) if self.has_all_files else ():
            if refs and refs.checksum == self.target.checksum:
                self._context.ref_cache.use(self, refs.weight)
                return refs
        return None

    def follow(
        self, record: Repository | None, step: RefStep | None = None, *, is_inline: bool = False
    ) -> None:
        """None deletes the replica. The disk follows at the next `wake`."""
        if not is_inline and self.has_all_files and self.applied is not self.target:
            self._deferred = self.target, list(self._steps)
        self.target, self.deleted = record or self.target, record is None
        if not is_inline:
            self._needs_disk_at = self.target.generation
        self._context.digest.note(self.target.id, record)
        if step:
            self._steps.append(step)
        self._context.behind.add(self)

    def jump_to(self, record: Repository | None) -> None:
        """Follow a snapshot, which does not say how the refs got there."""
        self._steps = []
        self.follow(record)

    def wake(self) -> None:
        self._is_woken = True
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if not self._running and not self._gone:
            self._running, self._advanced_at = True, time.monotonic()
            self._context.behind.add(self)
            self._context.active.add(self)
            self._context.background.spawn(self._run())

    def wake_soon(self) -> None:
        """Take several changes in one step. A request that needs one of them does not wait for this."""
        if not (self._timer or self._is_woken):
            self._context.active.add(self)
            self._wake_when_quiet(None, time.monotonic() + _LONGEST_DELAY)

    def _wake_when_quiet(self, seen: Repository | None, deadline: float) -> None:
        if seen is self.target or time.monotonic() >= deadline:
            self.wake()
        else:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(_QUIET, self._wake_when_quiet, self.target, deadline)

    async def reach(self, generation: int) -> tuple[Repository, RefTable]:
        """Wait until the disk is at this generation or a later one."""
        self.was_asked_for = True
        while not self.deleted:
            if self.damage:
                raise ReplicaBehind(f"{self._context.node} is repairing {self.target.label}: {self.damage}")
            applied, refs = self.applied, self._refs
            if applied and applied.generation >= generation and refs and refs.checksum == applied.checksum:
                self._context.ref_cache.use(self, refs.weight)
                return applied, refs
            self.wake()
            await self._progress.wait()
        raise StaleRoute(f"{self.target.label} has been deleted")

    def refs_ahead(self) -> tuple[RefTable | None, list[RefStep]]:
        """The refs on disk, if they are in memory, and the transactions that lead up to the log's."""
        return self._refs, list(self._steps)

    async def attempt(self) -> None:
        """Wait for the end of one try at catching up, however it goes."""
        if not self._gone:
            self.wake()
            await self._progress.wait()

    async def make_durable(self, generation: int) -> bool:
        """Sync the directory at this generation or a later one. False if the replica is marked damaged."""
        return await self._at_generation(generation, self.directory.sync)

    async def prepare_sync(self, generation: int) -> bool:
        """The same, but the caller goes on to the directory's `finish_sync`."""
        return await self._at_generation(generation, self.directory.prepare_sync)

    async def _at_generation(self, generation: int, work: Callable[[RefTable | None], None]) -> bool:
        while not self._gone and not self.damage:
            if self.applied and self.applied.generation >= generation and not self.deleted:
                async with self.disk_lock:
                    try:
                        if not self.damage and not self.deleted:
                            await blocking(work, self._refs)
                            return True
                    except Exception as error:
                        self.mark_damaged(error)
            else:
                await self.attempt()
        return self.deleted

    async def copy_with(self, copy: Callable[[Path], None]) -> None:
        """Make the directory current and durable if possible, and keep it still while `copy` runs."""
        await self.make_durable(self.target.generation)
        async with self.disk_lock:
            await blocking(copy, self.directory.path)

    def note_adopted(self, record: Repository) -> None:
        """The directory was found to match the record. The caller has held the disk lock since."""
        self._note_applied(record)
        if self.target is record and not (self._running or self.deleted):
            self._steps = []
            self._context.behind.discard(self)

    async def inspect(self) -> str | None:
        """Mark the replica damaged if its directory has been tampered with, and say how."""
        if self.deleted:
            return None
        async with self.disk_lock:
            try:
                await blocking(self.directory.check)
            except Exception as error:
                if not self.deleted:
                    self.mark_damaged(error)
                    return self.damage
        return None

    async def clean_up(self) -> CleanedUp:
        _, refs = await self.reach(0)
        async with self.disk_lock:
            try:
                if not self.damage and not self.deleted:
                    return await blocking(self.directory.clean_up, self._refs or refs)
            except Exception as error:
                self.mark_damaged(error)
        return CleanedUp()

    def mark_damaged(self, error: Exception) -> None:
        """Take the replica out of use until all of it has been checked and written again."""
        expected = isinstance(error, MillpondError | OSError)
        damage = (error.strerror if isinstance(error, OSError) else None) or str(error) or repr(error)
        if damage != self.damage:
            log.warning("replica set aside", repository=self.target.label, why=damage, exc_info=not expected)
        self.damage = damage
        self._times_marked += 1
        self.wake()

    def forget_refs(self) -> None:
        """Free their memory, if packed-refs has them all."""
        if not self._running and not self.disk_lock.locked() and not self.directory.has_loose_refs:
            self._refs = self.expected_refs = None
            self._context.ref_cache.release(self)

    async def _run(self) -> None:
        delay = _FIRST_RETRY
        while True:
            self._is_woken = False
            try:
                if self.deleted:
                    await self._remove()
                    break
                await self._catch_up()
                if (self.applied is self.target or self._timer) and not self.deleted and not self.damage:
                    break
            except Exception as error:
                self.mark_damaged(error)
                self._notify_waiters()
                await asyncio.sleep(delay)
                delay = min(2 * delay, _LAST_RETRY)
            else:
                self._notify_waiters()
        self._running = self._is_woken = False
        if self._refs and not self._gone:
            self._context.ref_cache.use(self, self._refs.weight)
        if self._gone or self.applied is self.target:
            self._context.behind.discard(self)
        if self._gone or not self._timer:
            self._context.active.discard(self)
        self._notify_waiters()

    def _notify_waiters(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    async def _catch_up(self) -> None:
        """Go straight to the log's latest record. Packs that came and went on the way are never needed."""
        await failpoint(f"apply-{self.target.id}", self._context.node)
        async with self.disk_lock:
            times_marked = self._times_marked
            if self.damage:
                self.directory.forget_what_was_written()
            if self._refs is None:
                self._refs = await blocking(self.directory.read_refs)
            start = on_disk = await self._write_deferred(self._refs)
            if self._steps_from(start) is None:
                start = await self._find_starting_refs(start)
            target = self.target
            steps = self._steps_from(start)
            taken = list(self._steps)
            if steps is None or not await self._pool_is_ready(target):
                return
            if target is self.applied and start is on_disk and not self.damage:
                return

            needed = target.files_not_in(None if self.damage else self.applied)
            await self._context.peer_copier.ensure(list(needed.values()))
            await self._context.lfs_copier.ensure(target, None if self.damage else self.applied)
            try:
                await self._context.peer_copier.ensure([step.file for step in steps if step.inline is None])
            except ReplicaBehind:
                # The peers are past these transactions and have dropped them.
                self._steps = []
                raise
            await self._advance(target, start, steps, continues=start is on_disk)

            if self._steps[: len(taken)] == taken:
                del self._steps[: len(taken)]
            if self.damage and times_marked == self._times_marked:
                self.damage = None
                log.info("replica repaired", repository=target.label, generation=target.generation)

    async def _write_deferred(self, refs: RefTable) -> RefTable:
        """Write what needs no peer first. If the others are lost, a revival can keep only what is on disk."""
        deferred, self._deferred = self._deferred, None
        if deferred is None or self.damage or not self.applied:
            return refs
        record, taken = deferred
        if record.generation <= self.applied.generation or (steps := steps_to(record, refs, taken)) is None:
            return refs
        needed = record.files_not_in(self.applied).values()
        missing = await blocking(self._context.store.missing, needed)
        if missing or not await self._pool_is_ready(record):
            return refs
        return await self._advance(record, refs, steps, continues=True)

    async def _advance(
        self, record: Repository, start: RefTable, steps: list[RefStep], *, continues: bool
    ) -> RefTable:
        """Write the record, whose files the store has. `continues` says that `start` is what is on disk."""
        self._refs = refs = await blocking(self._write, record, start, steps, continues)
        self._note_applied(record)
        return refs

    def _note_applied(self, record: Repository) -> None:
        self.applied, self._advanced_at = record, time.monotonic()
        self._context.unsynced.add(self)

    def _steps_from(self, refs: RefTable) -> list[RefStep] | None:
        return steps_to(self.target, refs, self._steps)

    async def _find_starting_refs(self, refs: RefTable) -> RefTable:
        """Find refs that the known transactions lead on from, since those on disk will not do."""
        # After a restart the disk can be ahead of the entries that are known to be committed.
        await self._context.read_barrier()
        if self.deleted or self._steps_from(refs) is not None:
            return refs
        if self._steps_from(RefTable()) is not None:
            return RefTable()
        log.info("replicating", repository=self.target.label, generation=self.target.generation)
        record, refs = await self._context.peer_copier.refs(self.target)
        if record.generation > self.target.generation:
            await self._context.read_barrier()
        return refs

    async def _pool_is_ready(self, target: Repository) -> bool:
        """Give up after a while, since a later entry may no longer need the pool."""
        if target.network is None:
            return True
        if pool := self._context.replicas.get(target.network.pool_id):
            with suppress(TimeoutError, StaleRoute):
                async with asyncio.timeout(_POOL_TIMEOUT):
                    await pool.reach(target.network.pool_generation)
                return True
        return False

    def _write(self, target: Repository, start: RefTable, steps: list[RefStep], continues: bool) -> RefTable:
        changes = changes_of(steps, self._context.store)
        refs = self.expected_refs
        if not (changes and refs and refs.checksum == target.checksum):
            refs = start.changed(changes) if changes else start
        if refs.checksum != target.checksum:
            self._steps = []
            raise ReplicaBehind("its refs do not match the log's checksum")
        self.directory.write(target, refs, changes if continues else None)
        return refs

    async def _remove(self) -> None:
        replicas = self._context.replicas
        while self.target.is_pool and (member := next(filter(self._lends_to, replicas.values()), None)):
            await member.attempt()
        async with self.disk_lock:
            await blocking(self.directory.remove)
        self._gone = True
        self._context.ref_cache.release(self)
        # The repository may have moved back in the meantime, to a directory and a replica of its own.
        if replicas.get(self.target.id) is self:
            del replicas[self.target.id]

    def _lends_to(self, other: "Replica") -> bool:
        """Whether the other's directory may still borrow from this pool."""
        network = (other.applied or other.target).network
        return network is not None and (network.pool_id, network.pool_epoch) == (
            self.target.id,
            self.target.epoch,
        )
