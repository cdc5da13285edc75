"""One member of a group, with no I/O: tell it what happened, then call `step` for what to do about it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from random import Random

from millpond.cluster.errors import NotLeader, TooLarge
from millpond.cluster.positions import LogPosition, Positions, merge
from millpond.cluster.raft.election import Election
from millpond.cluster.raft.leadership import Leadership
from millpond.cluster.raft.log import Log, LogEntry, Snapshot
from millpond.cluster.raft.messages import (
    Accepted,
    Addressed,
    Alive,
    Append,
    Chunk,
    Heartbeat,
    Message,
    PreVote,
    PreVoteRequest,
    ReadIndex,
    ReadRequest,
    StaleTerm,
    TimeoutNow,
    Vote,
    VoteRequest,
)
from millpond.cluster.raft.pysyncobj_adapter import PysyncobjAdapter
from millpond.cluster.raft.read_index import ReadBarriers, ReadEnded
from millpond.cluster.raft.rollback_guard import RollbackGuard
from millpond.cluster.raft.settings import MAX_COMMAND_BYTES, Limits, Timing
from millpond.cluster.raft.snapshots import SaveSnapshot, Snapshots
from millpond.cluster.raft.store import DiskJob


@dataclass(frozen=True)
class Step:
    """The I/O that a member asks for. It must be carried out in the order of the fields."""

    jobs: list[DiskJob]
    messages: list[Addressed]
    restore: Snapshot | None
    apply: list[tuple[int, LogEntry]]
    reads: list[ReadEnded]


class RaftMember:
    """The Raft protocol for one member of one group.

    No message leaves before the term and vote that it carries are synced, and no entry is acknowledged before
    it is synced. An entry is applied only when it is both committed and synced here, once and in order. At
    most one journal write and one snapshot job run at a time.
    """

    def __init__(
        self,
        me: str,
        members: Sequence[str],
        log: Log,
        snapshot: Snapshot | None,
        clock: Callable[[], float],
        random: Random,
        timing: Timing,
        limits: Limits,
    ) -> None:
        self.log = log
        self.resigned = False
        """The node is about to stop, so this member votes and follows but does not campaign."""
        self.may_vote = True
        """False from the start until the witnesses have said what they know of this member's log. Meanwhile
        it follows, but holds back the responses that a leader would count."""
        self.guard = RollbackGuard(me, log)
        self._me = me
        self._others = sorted(set(members) - {me})
        self._majority = (len(self._others) + 1) // 2 + 1
        self._clock = clock
        self._timing = timing
        self._limits = limits
        self._adapter = PysyncobjAdapter(me, self._others, log)
        self._election = Election(timing, random, clock())
        self._reads = ReadBarriers(timing, random)
        self._snapshots = Snapshots(log)
        self._leadership: Leadership | None = None
        """Set exactly while this member leads."""
        self._connected: set[str] = set()
        self._outbox: list[Addressed] = []
        self._restore = snapshot
        self._applied = log.base_index
        self._writing_since: float | None = None
        self._hint_at = math.inf
        """When to write the next commit hint. See `Log.needs_hint`."""
        self._hinted_at = -math.inf
        if self._others:
            self._election.postpone(clock())

    @property
    def leader(self) -> str | None:
        return self._adapter.leader

    @property
    def is_leader(self) -> bool:
        return self._leadership is not None

    @property
    def is_transferring(self) -> bool:
        return self._leadership is not None and self._leadership.is_transferring

    @property
    def due(self) -> float:
        """When `step` must be called if nothing happens before."""
        if self._applied < self._applicable:
            return self._clock()
        return min((self._leadership or self._election).due, self._reads.due, self._hint_at)

    def positions(self) -> Positions:
        """How far each member is known to have come."""
        if self._leadership is not None:
            merge(self.guard.known, self._leadership.positions())
        merge(self.guard.known, {self._me: self.guard.position})
        return dict(self.guard.known)

    def learn(self, positions: Mapping[str, LogPosition], *, from_router: bool) -> None:
        """Take in the positions that a witness remembers."""
        members = {self._me, *self._others}
        self.guard.learn({k: v for k, v in positions.items() if k in members}, from_router=from_router)
        # This member may have forgotten that term, and would then help an earlier term's leader to commit.
        if self.guard.newest.term > self.log.term:
            self._adapter.enter_term(self.guard.newest.term)
            self._term_began(self._clock())

    def allow_voting(self) -> None:
        self.may_vote = True
        if self.leader is None:
            self._election.hurry(self._clock())

    def propose(self, command: bytes, term: int) -> int:
        if len(command) > MAX_COMMAND_BYTES:
            raise TooLarge(f"A log entry can hold {MAX_COMMAND_BYTES} bytes, and this has {len(command)}.")
        if self.is_transferring:
            raise NotLeader("This storage is handing over the lead of its set. Nothing was changed.")
        if not self.is_leader or term != self.log.term:
            message = f"This storage does not lead its set in term {term}. Nothing was changed."
            raise NotLeader(message, self.leader)
        self.log.put(self.log.last_index + 1, LogEntry(term, command))
        return self.log.last_index

    def read(self) -> int:
        """Begin a read barrier. A later `Step.reads` reports its end under the ticket that this returns."""
        return self._reads.begin(self._clock())

    def compact(self, index: int, snapshot: bytes) -> None:
        if index > self._applied:
            raise ValueError(f"cannot compact up to entry {index}: only {self._applied} are applied")
        if index > self.log.base_index:
            self._snapshots.save(SaveSnapshot(index, self.log.term_at(index), [snapshot]))

    def transfer_leadership(self, to: str | None) -> bool:
        """Begin a transfer to `to`, or to any connected member. Returns whether one is under way."""
        transferees = [peer for peer in self._others if peer in self._connected and to in (None, peer)]
        if self._leadership is not None and transferees and not self.is_transferring:
            self._leadership.transfer_leadership(transferees, self._clock())
        return self.is_transferring

    def link_changed(self, peer: str, up: bool) -> None:
        if peer not in self._others:
            return
        now = self._clock()
        if up:
            self._connected.add(peer)
        else:
            self._connected.discard(peer)
        if self._leadership is not None:
            # Save the positions now: the peer may return with an older disk after this leadership has ended.
            merge(self.guard.known, self._leadership.positions())
            self._leadership.link_changed(peer, now)
        elif up and self.leader is None:
            self._election.hurry(now)
        elif not up and self.leader == peer:
            self._adapter.forget_leader()
            self._election.leader_lost(now, sum(other < self._me for other in self._others if other != peer))

    def receive(self, sender: str, message: Message) -> None:
        if sender not in self._others:
            return
        log, now = self.log, self._clock()
        if message.term < log.term:
            self._outbox.append((sender, StaleTerm(log.term)))
            return
        if message.term > log.term:
            self._adapter.enter_term(message.term)
            self._term_began(now)
        reply: Message | None = None
        match message:
            case PreVoteRequest():
                reply = self._consider_pre_vote(message, now)
            case PreVote():
                if self._election.count_pre_vote(sender) >= self._majority and self._may_stand:
                    self._campaign(now)
            case VoteRequest():
                if self._may_vote_for(message) and (reply := self._adapter.consider(sender, message)):
                    self._election.postpone(now)
            case Vote():
                self._adapter.count_vote(sender)
                self._lead_if_elected(now)
            case TimeoutNow():
                if self._may_stand:
                    self._campaign(now)
            case Append() | Heartbeat() | Chunk():
                self._election.leader_heard(now)
                reply = self._follow(sender, message)
            case ReadIndex():
                self._reads.set_index(message.ticket, message.index)
            case _ if self._leadership is not None:
                self._leadership.receive(sender, message, now)
        if reply is not None:
            self._outbox.append((sender, reply))

    def only_notes(self, alive: Alive) -> bool:
        """Whether receiving it leaves nothing to do before the next heartbeat."""
        return self._leadership is not None and alive.term == self.log.term and self._leadership.is_quiet

    def job_done(self, job: DiskJob, snapshot: Snapshot | None) -> None:
        if snapshot is None:
            self.log.end_write()
            self._writing_since = None
            return
        self._snapshots.end_job()
        if isinstance(job, SaveSnapshot):
            self._start_after(snapshot)
        elif self._leadership is not None:
            self._leadership.snapshot_loaded(snapshot, self._connected, self._clock())

    def step(self) -> Step:
        now = self._clock()
        self.guard.check()
        self._check_timeouts(now)
        self._ask_for_read_index(now)
        if self._leadership is not None:
            for peer, message in self._leadership.step(self._connected, now):
                if peer == self._me and isinstance(message, ReadIndex):
                    self._reads.set_index(message.ticket, message.index)
                else:
                    self._outbox.append((peer, message))
        restore, self._restore = self._restore, None
        last = min(self._applicable, self._applied + self._limits.entries_per_step)
        apply = [(index, self.log.entry(index)) for index in range(self._applied + 1, last + 1)]
        self._applied += len(apply)
        reads = self._reads.take_ended(self._applied, now)
        return Step(self._begin_jobs(now), self._release_messages(), restore, apply, reads)

    @property
    def _applicable(self) -> int:
        return min(self.log.commit, self.log.synced_index)

    @property
    def _may_stand(self) -> bool:
        return self.may_vote and not self.resigned and self.guard.may_lead

    def _may_vote_for(self, request: PreVoteRequest | VoteRequest) -> bool:
        return self.may_vote and self.guard.may_vote_for(request.last_term, request.last_index)

    def _check_timeouts(self, now: float) -> None:
        since = self._writing_since
        disk_stuck = bool(self._others) and since is not None and now - since > self._timing.disk_timeout
        if self._leadership is not None:
            if disk_stuck or not self._leadership.has_quorum(now) or not self.guard.may_lead:
                self._adapter.step_down()
                self._leadership = None
                self._election.postpone(now)
        elif now >= self._election.due:
            self._adapter.forget_leader()
            if not (self.may_vote and self.guard.may_lead):
                self._election.postpone(now)
            elif not self._others:
                self._campaign(now)
            elif disk_stuck or not self.log.vote_synced:
                self._election.postpone(now)
            else:
                self._election.begin_pre_vote(now)
                request = PreVoteRequest(self.log.term, self.log.last_index, self.log.last_term)
                self._outbox += [(peer, request) for peer in self._others if peer in self._connected]

    def _consider_pre_vote(self, request: PreVoteRequest, now: float) -> PreVote | None:
        if self._leadership is not None:
            self._leadership.heartbeat_now(now)
            return None
        behind = (request.last_term, request.last_index) < (self.log.last_term, self.log.last_index)
        refused = behind or self._election.leader_is_alive(now) or not self._may_vote_for(request)
        return None if refused else PreVote(request.term)

    def _campaign(self, now: float) -> None:
        self._outbox += self._adapter.campaign()
        self._term_began(now)
        self._lead_if_elected(now)

    def _term_began(self, now: float) -> None:
        self._leadership = None
        self._election.term_began(now)
        # Two leaders' snapshots of one index need not be the same bytes.
        self._snapshots.abandon_download()

    def _lead_if_elected(self, now: float) -> None:
        if self._adapter.is_leader and self._leadership is None:
            self._election.leader_heard(now)
            self._leadership = Leadership(
                self._adapter, self.log, self._others, self._timing, self._limits, now
            )

    def _follow(self, leader: str, message: Append | Heartbeat | Chunk) -> Message | None:
        term = message.term
        match message:
            case Append():
                self.guard.leader_committed(message.commit)
                return self._adapter.append(leader, message)
            case Heartbeat():
                commit, commit_term = message.commit, message.commit_term
                if not (
                    self.leader == leader
                    and commit == self.log.commit
                    and self.log.holds(commit, commit_term)
                ):
                    self._adapter.append(leader, Append(term, 0, commit, commit_term, [], commit))
                self.guard.leader_committed(message.commit)
                return Alive(term, message.round) if message.round else None
            case Chunk():
                self.log.check_agrees(message.index, message.index_term)
                self._adapter.follow(leader)
                if message.index <= self.log.commit or self.log.holds(message.index, message.index_term):
                    return Accepted(term, message.index)
                return self._snapshots.receive(message)

    def _start_after(self, snapshot: Snapshot) -> None:
        self.log.start_after(snapshot.index, snapshot.term)
        if snapshot.index > self._applied:
            self._restore, self._applied = snapshot, snapshot.index
            if self.leader is not None and not self.is_leader:
                self._outbox.append((self.leader, Accepted(self.log.term, snapshot.index)))

    def _ask_for_read_index(self, now: float) -> None:
        leader = self.leader
        ticket = self._reads.ticket_to_request(self.log.term, leader is not None, now)
        if ticket is None or leader is None:
            return
        if self._leadership is not None:
            self._leadership.read(self._me, ticket)
        else:
            self._outbox.append((leader, ReadRequest(self.log.term, ticket)))

    def _begin_jobs(self, now: float) -> list[DiskJob]:
        jobs: list[DiskJob] = []
        if self._writing_since is None:
            if self.log.needs_hint:
                # As early as allowed, so that a member that is killed still knows what was committed.
                self._hint_at = self._hinted_at + self._timing.hint_delay
            if self.log.needs_sync or now >= self._hint_at:
                self._hinted_at = now if self.log.needs_hint else self._hinted_at
                jobs.append(self.log.begin_write())
                self._writing_since, self._hint_at = now, math.inf
        wanted = self._leadership is not None and self._leadership.awaiting_snapshot(self._connected, now)
        if job := self._snapshots.begin_job(bool(wanted)):
            jobs.append(job)
        return jobs

    def _release_messages(self) -> list[Addressed]:
        """The messages to send. One waits while a crash could undo its term, vote or acknowledgement."""
        log = self.log
        released: list[Addressed] = []
        held: list[Addressed] = []
        for peer, message in self._outbox:
            if message.term == log.term and (limited := self._limited_by_guard(message)):
                unsynced = isinstance(message, Accepted) and message.index > log.synced_index
                too_early = not self.may_vote and isinstance(message, Accepted | Alive | ReadRequest)
                (held if unsynced or too_early or not log.vote_synced else released).append((peer, limited))
        self._outbox = held
        return released

    def _limited_by_guard(self, message: Message) -> Message | None:
        """A rolled-back member may have forgotten a vote for a newer leader, so it confirms no read."""
        match message:
            case Alive() if self.guard.rolled_back:
                # It still responds, since only a member that is heard from is sent a snapshot.
                return Alive(message.term, 0)
            case ReadRequest() if self.guard.rolled_back:
                return None
            case Accepted() if not self.guard.may_acknowledge:
                return None
        return message
