"""Runs a member on the event loop, with a real clock, disk and network."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, Generic, Protocol, TypeVar

import structlog

from millpond.cluster.errors import OutcomeUnknown, Unavailable, is_out_of_space
from millpond.cluster.positions import START, LogPosition, Positions
from millpond.cluster.raft.disk import DamagedLog, FileDisk
from millpond.cluster.raft.log import Diverged, Snapshot
from millpond.cluster.raft.member import RaftMember, Step
from millpond.cluster.raft.messages import Alive, Message
from millpond.cluster.raft.peers import Peers
from millpond.cluster.raft.settings import Limits, Timing
from millpond.cluster.raft.snapshots import SaveSnapshot
from millpond.cluster.raft.store import DiskJob, Store
from millpond.cluster.runtime.ticks import TIMER_RESOLUTION

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
_T = TypeVar("_T")

_DEFAULT_TIMING = Timing()

logger = structlog.get_logger()


class Machine(Protocol[R_co]):
    """Called on the event loop, in log order, for committed entries. An exception stops the group."""

    def apply(self, index: int, term: int, command: bytes) -> R_co: ...

    def skip(self, index: int, term: int) -> None:
        """Pass over the entry with which a leader opened its term."""

    def restore(self, index: int, term: int, snapshot: bytes) -> None:
        """Replace the whole state: at start, and when a snapshot from the leader is durable."""


class Group(Generic[R]):
    """This node's member of one storage set's Raft group. `R` is what the machine returns for an entry.

    It runs at most once: after a stop or a failure, a restart needs a new `Group`. Every proposal's future
    ends, with the machine's result or with `OutcomeUnknown`.
    """

    def __init__(
        self,
        set_id: int,
        members: Sequence[str],
        directory: Path,
        machine: Machine[R],
        peers: Peers,
        timing: Timing = _DEFAULT_TIMING,
        check_snapshot: Callable[[bytes], None] = lambda data: None,
    ) -> None:
        """`check_snapshot` may raise Diverged, before a snapshot from the leader replaces anything."""
        if peers.me not in members or len(set(members)) != len(members):
            raise ValueError(f"storage set {set_id} must list {peers.me}, and each member once")
        self.failure: str | None = None
        """Why the group has stopped by itself. It is never cleared."""
        self.ran_out_of_space = False
        self.has_diverged = False
        self.applied_index = 0
        self._set_id = set_id
        self._members = tuple(members)
        self._directory = directory
        self._machine = machine
        self._peers = peers
        self._timing = timing
        self._check_snapshot = check_snapshot
        self._disk = FileDisk(directory)
        self._store = Store(self._disk, Random())
        # The loop's default executor may be full of work that a commit should not wait behind.
        self._threads = ThreadPoolExecutor(2, f"raft-{set_id}")
        self._jobs: set[asyncio.Future[Any]] = set()
        self._member: RaftMember | None = None
        self._running = False
        self._stopping: asyncio.Task[None] | None = None
        self._timer: asyncio.Handle | None = None
        self._timer_due = math.inf
        self._term_and_leader: tuple[int, str | None] = (0, None)
        self._last_learned: object = None
        self._proposals: dict[tuple[int, int], asyncio.Future[R]] = {}
        """By index and term, this member's proposals that have not been applied."""
        self._barriers: dict[int, list[asyncio.Future[bool]]] = {}
        """By ticket, the callers that wait in `read_barrier`."""
        self._watchers: dict[asyncio.Future[bool], Callable[[], bool]] = {}
        self._changed = asyncio.Event()

    @staticmethod
    def initialize(directory: Path) -> None:
        """Durably create an empty log, unless there is one. Blocks."""
        disk = FileDisk(directory)
        try:
            disk.create_directory()
            Store(disk, Random()).initialize()
        finally:
            disk.close()

    @property
    def term(self) -> int:
        return self._member.log.term if self._member else 0

    @property
    def leader(self) -> str | None:
        return self._member.leader if self._member and self._running else None

    @property
    def is_leader(self) -> bool:
        return self._member is not None and self._running and self._member.is_leader

    @property
    def snapshot_index(self) -> int:
        return self._member.log.base_index if self._member else 0

    @property
    def log_bytes(self) -> int:
        return self._member.log.command_bytes if self._member else 0

    @property
    def position(self) -> LogPosition:
        return self._member.guard.position if self._member else START

    @property
    def rolled_back(self) -> str | None:
        return self._member.guard.rolled_back if self._member else None

    @property
    def lacks_entry(self) -> int | None:
        return self._member.guard.lacks_entry if self._member else None

    def positions(self) -> Positions:
        return self._member.positions() if self._member else {}

    def learn(self, positions: Mapping[str, LogPosition], *, from_router: bool) -> None:
        # Routers repeat themselves in every poll of an idle set.
        if (learned := (dict(positions), from_router, self.position, self.term)) == self._last_learned:
            return
        self._last_learned = learned if self._running else None
        self._notify_member(lambda member: member.learn(positions, from_router=from_router))
        # Step down at once, so that no waiting request finds this member still leading.
        if self._member is not None and self.is_leader and not self._member.guard.may_lead:
            self._step()

    def allow_voting(self) -> None:
        self._notify_member(RaftMember.allow_voting)

    async def start(self, *, may_vote: bool = True) -> None:
        """Returns with all that is known to be committed applied, or with `failure` set."""
        if self._member is not None or self._jobs:
            raise RuntimeError(f"storage set {self._set_id} was started before; a restart needs a new Group")
        if self._stopping is not None:
            return
        try:
            log, snapshot = await asyncio.shield(self._in_thread(self._store.load))
        except Exception as error:
            self.fail(error)
            return
        if self._stopping is not None:
            return
        self._member = RaftMember(
            me=self._peers.me,
            members=self._members,
            log=log,
            snapshot=snapshot,
            clock=time.monotonic,
            random=Random(),
            timing=self._timing,
            limits=Limits(),
        )
        self._member.may_vote = may_vote
        self._running = True
        self._peers.attach(self._set_id, self)
        # A set of one needs nobody, so it starts as a leader that has committed an entry of its term.
        goal = log.last_index + 1 if may_vote and len(self._members) == 1 else log.commit
        await self._until(lambda: self.applied_index >= goal)

    async def stop(self) -> None:
        if self._stopping is None:
            self._halt()
            self._stopping = asyncio.create_task(self._close_store())
        await asyncio.shield(self._stopping)

    def propose(self, command: bytes, term: int) -> asyncio.Future[R]:
        """Append now, if this member leads in `term`. The future gives what `Machine.apply` returns."""
        index = self._running_member().propose(command, term)
        future = self._proposals[index, term] = asyncio.get_running_loop().create_future()
        self._step_soon()
        return future

    async def read_barrier(self) -> None:
        """Wait until the machine has applied everything that was committed before this call."""
        ticket = self._running_member().read()
        passed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._barriers.setdefault(ticket, []).append(passed)
        self._step_soon()
        if not await passed:
            self._running_member()
            problem = "has no leader" if self.leader is None else "did not confirm a read in time"
            reachable = 1 + sum(map(self._peers.connected, self._members))
            raise Unavailable(
                f"Storage set {self._set_id} {problem}: this storage reaches {reachable} of its "
                f"{len(self._members)} members. Try again when a majority is up."
            )

    async def wait_for_change(self) -> None:
        """Until an entry is applied, the leader changes or the group stops. At once if it has stopped."""
        if self._running:
            self._changed.clear()
            await self._changed.wait()

    async def compact(self, index: int, snapshot: bytes) -> None:
        """Replace the entries up to `index` with `snapshot`, the machine's state just after that entry."""
        if index <= self.snapshot_index:
            return
        member = self._running_member()
        member.compact(index, snapshot)
        if not await self._until(lambda: member.log.synced_base >= index):
            self._running_member()

    async def transfer_leadership(self, to: str | None = None) -> bool:
        """Pass the lead to `to`, or to any member. True if that member is now known to lead."""
        if self._member is None or not self.is_leader or to == self._peers.me:
            return self.is_leader
        member = self._member
        if not member.transfer_leadership(to):
            return False
        try:
            # The member times out its own offer. This timeout covers an election that elects nobody.
            async with asyncio.timeout(self._timing.transfer_timeout + self._timing.heartbeat):
                await self._until(lambda: member.leader is not None and not member.is_transferring)
        except TimeoutError:
            return False
        return self.leader not in (None, self._peers.me) and to in (None, self.leader)

    async def resign(self) -> None:
        """Before a stop: transfer the leadership, and campaign no more."""
        if self._member is not None:
            self._member.resigned = True
        if self.is_leader:
            await self.transfer_leadership()

    def take_unapplied(self) -> list[tuple[int, int, bytes]]:
        """After `stop`, for a revival: index, term and command of each unapplied entry, committed or not."""
        if self._member is None or self._running:
            return []
        log, start = self._member.log, max(self.applied_index, self._member.log.base_index) + 1
        entries = [(index, log.entry(index)) for index in range(start, log.last_index + 1)]
        self.applied_index = log.last_index
        return [(index, entry.term, entry.command) for index, entry in entries if entry.command is not None]

    def receive(self, sender: str, message: Message) -> None:
        # Most of what an idle leader hears. Only a read that waits for it needs a step.
        is_news = not (isinstance(message, Alive) and self._member and self._member.only_notes(message))
        self._notify_member(lambda member: member.receive(sender, message), step=is_news)

    def link_changed(self, peer: str, up: bool) -> None:
        self._notify_member(lambda member: member.link_changed(peer, up))

    def _running_member(self) -> RaftMember:
        if self._member is None or not self._running:
            raise Unavailable(self.failure or f"Storage set {self._set_id} is not running on this storage.")
        return self._member

    def _notify_member(self, event: Callable[[RaftMember], None], *, step: bool = True) -> None:
        if self._member is not None and self._running:
            try:
                event(self._member)
            except Exception as error:
                self.fail(error)
            else:
                if step:
                    self._step_soon()

    async def _until(self, condition: Callable[[], bool]) -> bool:
        """Wait for the condition. False if the group stops first."""
        if not self._running:
            return False
        met: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._watchers[met] = condition
        self._step_soon()
        try:
            return await met
        finally:
            del self._watchers[met]

    def _step_soon(self) -> None:
        # Deferred, so that everything in this iteration of the loop shares one sync and one heartbeat round.
        self._step_at(-math.inf)

    def _step_at(self, due: float) -> None:
        if due >= self._timer_due:
            return
        self._cancel_timer()
        loop, delay = asyncio.get_running_loop(), due - time.monotonic()
        self._timer_due = due
        if delay <= 0:
            self._timer = loop.call_soon(self._step)
        else:
            # A timer that fired early would spin.
            self._timer = loop.call_later(delay + TIMER_RESOLUTION, self._step)

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_due = None, math.inf

    def _step(self) -> None:
        self._cancel_timer()
        member = self._running_member()
        try:
            self._carry_out(member.step())
        except Exception as error:
            self.fail(error)
            return
        if self._term_and_leader != (self.term, self.leader):
            self._term_and_leader = (self.term, self.leader)
            logger.info("leader changed", set_id=self._set_id, term=self.term, leader=self.leader)
            self._abandon_proposals()
            self._changed.set()
        for met, condition in self._watchers.items():
            if condition():
                _resolve(met, True)
        self._step_at(member.due)

    def _carry_out(self, step: Step) -> None:
        for job in step.jobs:
            if isinstance(job, SaveSnapshot) and job.index > self.applied_index:
                self._check_snapshot(b"".join(job.chunks))
            self._in_thread(partial(self._store.run, job)).add_done_callback(partial(self._job_done, job))
        for peer, message in step.messages:
            self._peers.send(peer, self._set_id, message)
        if step.restore is not None:
            self._machine.restore(step.restore.index, step.restore.term, step.restore.data)
            self.applied_index = step.restore.index
        for index, entry in step.apply:
            if entry.command is None:
                self._machine.skip(index, entry.term)
            else:
                result = self._machine.apply(index, entry.term, entry.command)
                if proposal := self._proposals.pop((index, entry.term), None):
                    _resolve(proposal, result)
            self.applied_index = index
        if step.restore or step.apply:
            self._changed.set()
        for read in step.reads:
            for barrier in self._barriers.pop(read.ticket):
                _resolve(barrier, read.passed)

    def _in_thread(self, work: Callable[[], _T]) -> asyncio.Future[_T]:
        job = asyncio.get_running_loop().run_in_executor(self._threads, work)
        self._jobs.add(job)
        job.add_done_callback(self._jobs.discard)
        return job

    def _job_done(self, job: DiskJob, outcome: asyncio.Future[Snapshot | None]) -> None:
        if error := outcome.exception():
            # Never retried: after a failed sync the kernel may have dropped the data and marked it clean.
            self.fail(error)
            return
        self._notify_member(lambda member: member.job_done(job, outcome.result()))
        if self._running:
            self._step()

    def _abandon_proposals(self) -> None:
        for index, term in list(self._proposals):
            if not self.is_leader or term != self.term:
                proposal = self._proposals.pop((index, term))
                if not proposal.done():
                    cause = self.failure or f"This storage no longer leads set {self._set_id}."
                    proposal.set_exception(OutcomeUnknown(f"{cause} The write may or may not take effect."))

    def fail(self, error: BaseException) -> None:
        if self.failure is None:
            damaged = isinstance(error, DamagedLog | Diverged)
            self.has_diverged = isinstance(error, Diverged)
            self.ran_out_of_space = is_out_of_space(error)
            cause = str(error) if damaged else f"{type(error).__name__}: {error}"
            self.failure = f"Storage set {self._set_id} has stopped on this storage: {cause}."
            logger.error(
                "log stopped",
                set_id=self._set_id,
                directory=str(self._directory),
                reason=cause,
                exc_info=None if damaged or self.ran_out_of_space else error,
            )
        self._halt()

    def _halt(self) -> None:
        self._running = False
        self._cancel_timer()
        self._peers.detach(self._set_id, self)
        self._changed.set()
        self._abandon_proposals()
        for waiters in (self._watchers, *self._barriers.values()):
            for waiter in waiters:
                _resolve(waiter, False)
        self._barriers.clear()

    async def _close_store(self) -> None:
        try:
            await asyncio.gather(*self._jobs, return_exceptions=True)
            if self._member is not None and self.failure is None:
                last_write = replace(self._member.log.begin_write(), sync=True)
                await self._in_thread(partial(self._store.run, last_write))
        except OSError as error:
            self.fail(error)
        finally:
            self._disk.close()
            self._threads.shutdown()


def _resolve(future: asyncio.Future[_T], result: _T) -> None:
    if not future.done():
        future.set_result(result)
