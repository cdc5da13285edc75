"""Members on a simulated clock, network and disks, with Raft's promises checked after every step."""

import heapq
import itertools
import math
from collections import Counter
from random import Random

from millpond.cluster.positions import START, merge
from millpond.cluster.raft.log import WriteJournal
from millpond.cluster.raft.member import RaftMember
from millpond.cluster.raft.messages import Vote, VoteRequest
from millpond.cluster.raft.settings import Limits, Timing
from millpond.cluster.raft.snapshots import SaveSnapshot
from millpond.cluster.raft.store import Store
from tests.raft.fake_disk import FakeDisk, Killed
from tests.raft.machines import HashMachine

SMALL = Limits(message_bytes=200, window_bytes=600, entries_per_step=5)


def is_compaction(job):
    return isinstance(job, SaveSnapshot) or (isinstance(job, WriteJournal) and job.rewrite)


class Referee:
    def __init__(self, world, machine):
        self.world = world
        self.machine = machine
        self.leaders = {}
        self.votes = {}
        self.entries = [None]
        self.states = [machine.state]
        self.outcomes = [None]
        self.committed_in = [0]

    @property
    def commit(self):
        return len(self.entries) - 1

    def check_message(self, sender, receiver, message):
        if isinstance(message, Vote | VoteRequest):
            choice = receiver if isinstance(message, Vote) else sender
            assert self.votes.setdefault((sender, message.term), choice) == choice, "voted twice in a term"

    def check_member(self, host):
        log = host.member.log
        if host.member.is_leader:
            assert self.leaders.setdefault(log.term, host.name) == host.name, "two leaders in a term"
            if log.term >= self.committed_in[-1] and self.commit > log.base_index:
                assert log.holds(self.commit, self.entries[-1].term), "a leader lacks a committed entry"
        if log.commit > self.commit:
            assert host.member.is_leader, "a follower believes in a commit that no leader made"
            self._check_durable(log.commit, log.term_at(log.commit))
            for index in range(self.commit + 1, log.commit + 1):
                self.entries.append(log.entry(index))
                self.outcomes.append(self.machine.apply(log.entry(index)))
                self.states.append(self.machine.state)
                self.committed_in.append(log.term)
        if log.commit:
            assert log.holds(log.commit, self.entries[log.commit].term), "committed a different entry"

    def _check_durable(self, index, term):
        hosts = self.world.hosts.values()
        missing = len(hosts) // 2 + 1
        # Reloading a disk is dear, so the likeliest go first and a majority ends the search.
        for host in sorted(hosts, key=lambda host: host.member is None or host.log.synced_index < index):
            log, _ = Store(host.disk.after_power_cut(), self.world.random).load()
            missing -= log.holds(index, term)
            if not missing:
                break
        assert not missing, "committed but not durable"


class Witness:
    """A router. It knows only what members have told it, and it is the first to speak in a poll."""

    def __init__(self):
        self.known = {}
        self.delay = None
        """How long a member that starts waits for it. With None, members vote without asking."""

    @property
    def newest(self):
        return max(self.known.values(), default=START)

    def note_answer(self, host):
        if not host.member.guard.rolled_back:
            merge(self.known, {host.name: host.member.guard.position})

    def poll(self, host):
        host.member.learn(self.known, from_router=True)
        if not host.member.guard.rolled_back:
            merge(self.known, host.member.positions())
        host.step_soon()

    def greet(self, host, member):
        if member is host.member:
            member.learn(self.known, from_router=True)
            member.allow_voting()
            host.step_soon()


class Host:
    def __init__(self, world, name):
        self.world = world
        self.name = name
        self.disk = FakeDisk()
        self.disk_delay = lambda job: 0.001
        self.member = None
        self.rollbacks = 0
        Store(self.disk, world.random).initialize()

    @property
    def log(self):
        return self.member.log

    @property
    def state(self):
        return self.machine.state

    def start(self):
        world = self.world
        self.store = Store(self.disk, world.random)
        log, snapshot = self.store.load()
        self.member = RaftMember(
            self.name, world.names, log, snapshot, lambda: world.now, world.random, world.timing, SMALL
        )
        self.applied, self.machine, self.restores = 0, world.machine(), 0
        self.states = {0: self.state}
        self.waiting = {}
        """By index and term, what to call with an entry's outcome."""
        self.jobs, self.reads, self.reads_passed = [], {}, {}
        self.due = math.inf
        if world.witness.delay:
            self.member.may_vote = False
            world.later(world.witness.delay(), world.witness.greet, self, self.member)
        world.update_links()
        self.step()

    def crash(self, power_cut=True, random=None):
        """With `random`, running jobs get part of the way."""
        self.world.totals["crashes"] += 1
        for job in self.jobs if random else []:
            self.disk.operations_left = random.randrange(7)
            try:
                self.store.run(job)
            except Killed:
                self.world.totals["crashes inside a compaction"] += is_compaction(job)
        self.disk.operations_left = None
        if power_cut:
            self.disk = self.disk.after_power_cut(random)
        self.member = None
        self.world.links = {link for link in self.world.links if link[0] != self.name}

    def restart(self):
        self.crash()
        self.world.update_links()
        self.start()

    def copy_disk(self):
        """As a snapshot of a running machine's volume has it."""
        return self.disk.after_power_cut()

    def go_back_to(self, copy):
        """While it is down. That takes long enough for its connections to close, with all that is in them."""
        assert self.member is None
        self.disk = copy.after_power_cut()
        self.rollbacks += 1
        self.world.totals["rollbacks"] += 1
        self.world.update_links()

    def write(self, *commands):
        indexes = [self.member.propose(command, self.log.term) for command in commands]
        self.step()
        return indexes[-1]

    def read(self):
        ticket = self.member.read()
        self.reads[ticket] = self.world.referee.commit
        self.step()
        return ticket

    def compact(self, index):
        if index > self.log.base_index:
            self.member.compact(index, self.machine.encode(self.states[index]))
        self.step()

    def receive(self, sender, message):
        if self.member is not None:
            self.member.receive(sender, message)
            self.step_soon()

    def step_soon(self):
        self._step_at(self.world.now + self.world.step_delay())

    def step(self):
        world, member, referee = self.world, self.member, self.world.referee
        step = member.step()
        world.totals["steps"] += 1
        referee.check_member(self)
        for job in step.jobs:
            self.jobs.append(job)
            world.later(self.disk_delay(job), self._finish, member, job)
        for receiver, message in step.messages:
            referee.check_message(self.name, receiver, message)
            world.send(self.name, receiver, message)
        if step.restore is not None:
            assert step.restore.index > self.applied, "restored an older state"
            self.machine = world.machine(step.restore.data)
            self._reach(step.restore.index)
            self.restores += 1
        for index, entry in step.apply:
            assert index == self.applied + 1, "applied out of order"
            assert entry == referee.entries[index], "applied a different entry"
            outcome = self.machine.apply(entry)
            assert outcome == referee.outcomes[index], "outcomes differ"
            self._reach(index)
            if answer := self.waiting.pop((index, entry.term), None):
                world.witness.note_answer(self)
                answer(outcome)
        for read in step.reads:
            assert self.reads.pop(read.ticket) <= self.applied or not read.passed, "a stale read"
            self.reads_passed[read.ticket] = read.passed
            world.totals["reads"] += read.passed
            if read.passed:
                world.witness.note_answer(self)
        self.due = math.inf
        self._step_at(member.due + 1e-6)

    def _reach(self, index):
        self.applied, self.states[index] = index, self.state
        assert self.state == self.world.referee.states[index], "state machines differ"

    def _step_at(self, due):
        if due < self.due:
            self.due = due
            self.world.later(due - self.world.now, self._wake, self.member, due)

    def _wake(self, member, due):
        if member is self.member and due == self.due:
            self.step()

    def _finish(self, member, job):
        if member is self.member:
            self.jobs.remove(job)
            if isinstance(job, SaveSnapshot):
                self.world.totals["snapshot installs" if job.index > self.applied else "compactions"] += 1
            member.job_done(job, self.store.run(job))
            self.step_soon()


class World:
    def __init__(self, size, seed=0, timing=None, machine=HashMachine, audited=HashMachine):
        self.machine = machine
        self.totals = Counter()
        self.random = Random(seed)
        self.timing = timing or Timing()
        self.now = 0.0
        self.names = list("abcde"[:size])
        self.referee = Referee(self, audited())
        self.witness = Witness()
        self.sent = []
        self.cut = set()
        self.links = set()
        self.delays = lambda sender, receiver, message: [0.001]
        """One delay for each copy of a message that is to arrive."""
        self.step_delay = lambda: 0
        self._events = []
        self._order = itertools.count()
        self.hosts = {name: Host(self, name) for name in self.names}
        for host in self.hosts.values():
            host.start()

    @property
    def running(self):
        return [host for host in self.hosts.values() if host.member is not None]

    def later(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + max(delay, 0), next(self._order), action, arguments))

    def send(self, sender, receiver, message):
        self.sent.append((sender, receiver, message))
        if (sender, receiver) not in self.cut:
            for delay in self.delays(sender, receiver, message):
                self.later(delay, self._deliver, sender, receiver, message, self.hosts[sender].rollbacks)

    def _deliver(self, sender, receiver, message, rollbacks):
        if rollbacks == self.hosts[sender].rollbacks:
            self.hosts[receiver].receive(sender, message)

    def sent_by(self, host, kind):
        return [message for sender, _, message in self.sent if sender == host.name and type(message) is kind]

    def drop(self, unwanted):
        self.delays = lambda *addressed: [] if unwanted(*addressed) else [0.001]

    def isolate(self, *hosts):
        """Silently: nobody's connections close until `update_links`."""
        inside = {host.name for host in hosts}
        self.cut |= {(a, b) for a in self.names for b in self.names if (a in inside) != (b in inside)}

    def heal(self):
        self.cut = set()
        self.drop(lambda *addressed: False)
        self.update_links()

    def update_links(self):
        for host, other in itertools.permutations(self.hosts.values(), 2):
            link = (host.name, other.name)
            up = other.member is not None and not {link, link[::-1]} & self.cut
            if host.member is not None and up != (link in self.links):
                self.links ^= {link}
                host.member.link_changed(other.name, up)
                host.step_soon()

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while not (result := until()) and self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        if not result:
            self.now = end
        return result

    def until(self, condition, within=30):
        result = self.run(within, condition)
        assert result, f"no progress in {within} simulated seconds"
        return result

    def settle(self, *hosts):
        """Run until these hosts, or all, have applied one leader's whole log. Returns it, then the others."""
        hosts = hosts or self.running

        def settled():
            for leader in hosts:
                goal = (leader.name, leader.log.term, leader.log.last_index)
                if all((host.member.leader, host.log.term, host.applied) == goal for host in hosts):
                    return [leader, *(host for host in hosts if host is not leader)]
            return None

        return self.until(settled)
