"""Puts members' disks back to earlier copies, wherever the guard promises to make up for that.

The promise has a condition: when a member starts on an old disk, the witness knows the newest committed
entry, and it is of a term no earlier than any in which that member has voted. Raft's promises then hold as if
no disk had gone back, however many did. Otherwise an entry can be lost, or a term can have two leaders.
"""

from millpond.cluster.positions import LogPosition


class Rollbacks:
    def __init__(self, world, faults):
        self.world, self._faults = world, faults
        self._copies = {host: [host.copy_disk()] for host in world.hosts.values()}
        world.witness.delay = lambda: world.random.choice([0.001, 0.001, 0.05, 0.3])

    def act(self):
        world, random = self.world, self.world.random
        host = random.choice(list(world.hosts.values()))
        if random.random() < 0.3:
            self._copies[host].append(host.copy_disk())
        if host.member is not None and random.random() < 0.5:
            world.witness.poll(host)
        if random.random() < 0.15 and (host.rollbacks or self._has_room_for_another()):
            self._roll_back(host)

    def leave_the_set_stranded(self):
        """After the faults: whether it waits for an operator, which it may only without a sound majority."""
        world = self.world
        world.until(lambda: all(host.member.may_vote for host in world.running))
        for host in world.running:
            world.witness.poll(host)
        world.run(1)
        voters = [host.member.guard for host in world.running if not host.member.guard.rolled_back]
        can_elect = len(voters) > len(world.hosts) / 2 and any(guard.may_lead for guard in voters)
        assert can_elect or self._sound() <= len(world.hosts) / 2, "a sound majority cannot elect"
        return not can_elect

    def _sound(self):
        return sum(not host.rollbacks for host in self.world.hosts.values())

    def _has_room_for_another(self):
        """Mostly a minority goes back, since a stranded set shows nothing more."""
        return self._sound() - 1 > len(self.world.hosts) / 2 or self.world.random.random() < 0.15

    def _roll_back(self, host):
        world, random = self.world, self.world.random
        leaders = [each for each in world.running if each.member.is_leader]
        for leader in leaders:
            world.witness.poll(leader)
        if not self._is_covered(host):
            return
        # The worst time for it: the leader, which has what is about to be forgotten, is away.
        for leader in leaders if random.random() < 0.5 else []:
            if random.random() < 0.5:
                world.isolate(leader)
            else:
                self._faults.crash(leader.member, leader)
        if host.member is not None:
            host.crash()
        host.go_back_to(random.choice(self._copies[host]))
        host.start()

    def _is_covered(self, host):
        referee, newest = self.world.referee, self.world.witness.newest
        last_vote = max((term for voter, term in referee.votes if voter == host.name), default=0)
        committed = referee.commit and LogPosition(referee.entries[-1].term, referee.commit)
        return newest == committed and newest.term >= last_vote
