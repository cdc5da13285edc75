"""Spoils a world's network and disks, and crashes its members, above all around their snapshots."""

from functools import partial

from tests.raft.world import is_compaction


class Faults:
    def __init__(self, world):
        self.world = world
        self.random = random = world.random
        self._loss, self._doubling, self._lateness, self._slowness = (
            random.choice([0, 0.02, 0.15]) for _ in range(4)
        )
        self._over_at = 0
        self._stopped = False
        world.delays = self._message_delays
        world.step_delay = lambda: 0.003 if random.random() < 0.5 else 0
        for host in world.hosts.values():
            host.disk_delay = partial(self._disk_delay, host)

    def crash(self, member, host):
        if self._stopped or member is not host.member:
            return
        random = self.random
        host.crash(power_cut=random.random() < 0.7, random=random)
        if random.random() < 0.7:
            self.world.update_links()
        self.world.later(random.choice([0, 0.02, 0.3, 0.8]), self.revive_behind, host)

    def leave_one_behind(self):
        """A seed is too short to count on chance for a member that needs a snapshot."""
        followers = [host for host in self.world.running if not host.member.is_leader]
        if len(followers) > 1 and self.random.random() < 0.7:
            self.random.choice(followers).crash(random=self.random)
            self.world.update_links()

    def stop(self):
        world = self.world
        self._stopped = True
        world.heal()
        for host in world.hosts.values():
            host.disk_delay = lambda job: 0.001
            self.revive_behind(host)
        # The slowest message or sync from the time of faults may still unseat a leader.
        world.run(max(0, self._over_at - world.now) + 0.02)

    def revive_behind(self, host):
        """Often the leader has compacted meanwhile, so that the member needs its snapshot."""
        if host.member is not None:
            return
        for other in self.world.running:
            if other.member.is_leader and self.random.random() < 0.8:
                other.compact(other.applied)
        host.start()

    def _delay(self, chance_of_long):
        random = self.random
        longest = random.choice([0.1, 0.1, 0.5, 1]) if random.random() < chance_of_long else 0.005
        delay = random.random() * longest
        self._over_at = max(self._over_at, self.world.now + delay)
        return delay

    def _message_delays(self, *addressed):
        copies = (self.random.random() >= self._loss) + (self.random.random() < self._doubling)
        return [self._delay(self._lateness) for _ in range(copies)]

    def _disk_delay(self, host, job):
        delay = self._delay(self._slowness)
        if is_compaction(job) and self.random.random() < 0.2:
            # Inside the job, or just after it.
            self.world.later(self.random.uniform(0, 1.5 * delay), self.crash, host.member, host)
        return delay
