"""Stories on a simulated clock. The world checks Raft's safety rules after each of their steps."""

import pickle

import pytest

from millpond.cluster.errors import NotLeader
from millpond.cluster.raft import Timing
from millpond.cluster.raft.log import LogEntry, WriteJournal
from millpond.cluster.raft.messages import (
    Accepted,
    Append,
    Chunk,
    ChunkReceipt,
    Heartbeat,
    ReadIndex,
    Rejected,
    Vote,
    VoteRequest,
)
from millpond.cluster.raft.snapshots import SaveSnapshot
from tests.raft.world import SMALL, World


def commands(host):
    entries = map(host.log.entry, range(host.log.base_index + 1, host.log.last_index + 1))
    return [entry.command for entry in entries if entry.command is not None]


def deposed_leader_with_uncommitted_entries(world, count=1):
    old, *others = world.settle()
    world.isolate(old)
    old.write(*[b"never committed"] * count)
    new, other = world.settle(*others)
    new.write(*[b"committed"] * count)
    world.settle(new, other)
    return old, new


def follower_behind_the_snapshot(world):
    leader, other, behind = world.settle()
    world.run(0.1)
    behind.crash(power_cut=False)
    world.update_links()
    leader.write(b"missed")
    world.settle()
    for host in (leader, other):
        host.compact(host.applied)
    world.run(0.1)
    return leader, behind


# Durability


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_applied_write_survives_a_power_cut_everywhere(size):
    world = World(size)
    leader = world.settle()[0]
    index = leader.write(b"precious")
    world.until(lambda: leader.applied == index)
    for host in world.running:
        host.restart()
    assert commands(world.settle()[0]) == [b"precious"]


def test_a_follower_neither_acknowledges_nor_applies_before_its_sync():
    world = World(3)
    leader, slow, _ = world.settle()
    world.run(0.1)
    slow.disk_delay = lambda job: 1
    index = leader.write(b"entry")
    world.run(0.9)
    assert slow.log.commit == index
    assert slow.applied == world.sent_by(slow, Accepted)[-1].index == index - 1
    world.until(lambda: slow.applied == index)


def test_a_vote_that_was_sent_is_remembered_after_a_power_cut():
    world = World(3)
    world.drop(lambda *addressed: True)
    voter = world.hosts["a"]
    voter.receive("b", VoteRequest(5, 0, 0))
    world.until(lambda: world.sent_by(voter, Vote))
    voter.restart()
    voter.receive("c", VoteRequest(5, 0, 0))
    world.run(1)
    assert len(world.sent_by(voter, Vote)) == 1


def test_writes_made_during_a_sync_share_the_next_one():
    world = World(1)
    [leader] = world.settle()
    world.until(lambda: not leader.jobs and not leader.log.needs_hint)
    syncs = leader.disk.syncs
    for _ in range(50):
        leader.write(b"entry")
    world.settle()
    assert leader.disk.syncs == syncs + 2


def test_a_killed_member_applies_committed_entries_with_no_leader():
    world = World(3)
    leader, follower, _ = world.settle()
    index = leader.write(b"entry")
    world.run(0.1)
    world.isolate(follower)
    follower.crash(power_cut=False)
    follower.start()
    assert follower.applied == index


def test_a_crash_between_the_snapshot_and_the_trim_keeps_later_entries():
    world = World(1)
    [host] = world.settle()
    host.write(b"compacted", b"acknowledged")
    world.settle()
    host.compact(host.applied - 1)
    world.until(lambda: host.log.base_index)
    assert host.log.synced_base == 0
    host.restart()
    assert commands(host) == [b"acknowledged"]


def test_a_snapshot_is_not_stored_before_the_term_that_brought_it():
    world = World(3)
    world.drop(lambda *addressed: True)
    host = world.hosts["a"]
    host.disk_delay = lambda job: 1 if isinstance(job, WriteJournal) else 0.001
    host.receive("b", Chunk(7, 0, 10, 7, 5, 0, b"state"))
    world.run(0.5)
    assert not host.disk.exists("snapshot")


def test_a_leader_whose_disk_hangs_is_replaced():
    world = World(3)
    stuck, *others = world.settle()
    world.run(0.1)
    stuck.disk_delay = lambda job: 1000
    stuck.write(b"never synced")
    world.until(lambda: any(host.member.is_leader for host in others))


# Replication


def test_followers_sync_an_entry_while_the_leader_does_and_keep_it_if_the_leader_loses_it():
    world = World(3)
    leader, *followers = world.settle()
    world.run(0.1)
    committed, leader.disk_delay = leader.log.commit, lambda job: 1000
    leader.write(b"only on the followers")

    world.until(lambda: all(host.log.synced_index > committed for host in followers))
    world.run(0.5)
    assert [host.log.commit for host in (leader, *followers)] == [committed] * 3

    leader.crash()
    leader.disk_delay = lambda job: 0
    leader.start()
    world.until(lambda: leader.applied > committed)
    assert leader.log.entry(committed + 1).command == b"only on the followers"


def test_a_snapshot_does_not_commit_a_deposed_leaders_entry():
    world = World(3)
    old, new = deposed_leader_with_uncommitted_entries(world)
    new.write(b"more")
    world.run(0.1)
    new.compact(new.applied)
    world.run(0.1)
    before = old.applied
    old.receive(new.name, Chunk(new.log.term, 0, new.applied, new.log.term, 1500, 0, new.state[:200]))
    world.run(0.1)
    assert old.applied == before
    world.heal()
    world.settle()
    assert (old.restores, commands(old)) == (1, [])


def test_a_commit_index_counts_only_as_far_as_the_message_matched():
    world = World(3)
    old, new = deposed_leader_with_uncommitted_entries(world)
    shared = old.applied
    old.receive(new.name, Append(new.log.term, 0, shared, old.log.term_at(shared), [], new.log.commit))
    world.run(0.1)
    assert old.applied == shared


def test_an_append_that_arrives_again_removes_nothing():
    world = World(3)
    leader, follower, _ = world.settle()
    world.run(0.1)
    world.drop(lambda sender, receiver, message: sender != leader.name)
    leader.write(b"first")
    world.run(0.01)
    first = world.sent_by(leader, Append)[-1]
    leader.write(b"second")
    world.run(0.01)
    follower.receive(leader.name, first)
    assert commands(follower) == [b"first", b"second"]


def test_an_append_that_starts_below_the_snapshot_is_accepted():
    world = World(3)
    leader, follower, _ = world.settle()
    leader.write(b"compacted")
    world.settle()
    follower.compact(follower.applied)
    world.run(0.1)
    world.isolate(follower)
    term = leader.log.term
    entries = [*leader.log.record_after(0).entries, LogEntry(term, b"new")]
    follower.receive(leader.name, Append(term, 0, 0, 0, entries, 0))
    assert commands(follower) == [b"new"]


def test_an_acknowledgement_from_an_earlier_term_does_not_count():
    world = World(3)
    leader, follower, _ = world.settle()
    world.isolate(leader)
    index = leader.write(b"only here")
    leader.receive(follower.name, Accepted(leader.log.term - 1, index))
    world.run(0.1)
    assert leader.applied < index


def test_a_stale_leader_learns_the_new_term_from_any_reply():
    world = World(3, timing=Timing(quorum_timeout=1000))
    old, new = deposed_leader_with_uncommitted_entries(world)
    assert old.member.is_leader
    world.cut = {(new.name, old.name)}
    world.until(lambda: not old.member.is_leader, within=0.5)
    assert old.log.term == new.log.term


def test_a_long_conflict_is_repaired_without_a_round_trip_per_entry():
    world = World(3)
    old, _ = deposed_leader_with_uncommitted_entries(world, count=50)
    world.heal()
    world.settle()
    assert commands(old) == [b"committed"] * 50
    assert len({rejection.attempt for rejection in world.sent_by(old, Rejected)}) <= 2


def test_a_healthy_follower_is_sent_each_entry_once():
    world = World(2)
    leader, follower = world.settle()
    follower.disk_delay = lambda job: 0.5
    for _ in range(30):
        leader.write(b"entry")
        world.run(0.05)
    world.settle()
    assert sum(len(append.entries) for append in world.sent_by(leader, Append)) == leader.log.last_index


def test_a_silent_follower_is_sent_one_window_at_most():
    world = World(3)
    leader, silent, _ = world.settle()
    world.drop(lambda sender, receiver, message: sender == silent.name)
    leader.write(*[bytes(100)] * 100)
    world.run(5)
    assert leader.applied == leader.log.last_index
    assert 0 < silent.log.command_bytes <= SMALL.window_bytes + SMALL.message_bytes


def test_a_snapshot_is_sent_a_window_at_a_time_and_survives_lost_chunks():
    world = World(3)
    leader, behind = follower_behind_the_snapshot(world)
    world.drop(lambda sender, receiver, message: isinstance(message, ChunkReceipt))
    behind.start()
    world.run(1)
    assert sum(len(chunk.data) for chunk in world.sent_by(leader, Chunk)) == SMALL.window_bytes
    world.drop(lambda sender, receiver, message: isinstance(message, Chunk) and world.random.random() < 0.5)
    world.settle()
    assert behind.restores == 1


def test_a_compaction_does_not_replace_a_newer_snapshot_from_the_leader():
    world = World(3)
    leader, behind = follower_behind_the_snapshot(world)
    behind.start()
    behind.disk_delay = lambda job: 0.1
    world.until(lambda: any(isinstance(job, SaveSnapshot) for job in behind.jobs))
    assert behind.applied > behind.log.base_index
    behind.compact(behind.applied)
    world.run(1)
    behind.restart()
    assert behind.log.base_index == leader.log.base_index


def test_followers_learn_of_a_commit_without_waiting_for_a_heartbeat():
    world = World(5)
    index = world.settle()[0].write(b"entry")
    world.until(lambda: all(host.applied == index for host in world.running), within=0.01)


# What the library would make of a command


def test_a_command_cannot_change_the_members():
    world = World(3)
    leader, *others = world.settle()
    leader.write(*(b"\x02" + pickle.dumps(["rem", host.name]) for host in others))
    world.settle()
    world.isolate(leader)
    index = leader.write(b"alone")
    world.run(1)
    assert leader.applied < index


def test_a_command_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    world = World(3)
    world.settle()[0].write(*(kind + pickle.dumps(Trap()) for kind in (b"", b"\x00", b"\x02", b"\x03")))
    world.settle()
    assert not list(tmp_path.iterdir())


def test_a_stranger_is_not_heard():
    world = World(3)
    leader = world.settle()[0]
    leader.receive("z", VoteRequest(99, 99, 99))
    assert leader.member.is_leader


# Elections


def test_a_vote_that_arrives_twice_counts_once():
    world = World(5)
    world.drop(lambda sender, receiver, message: isinstance(message, VoteRequest))
    candidate = world.until(lambda: next((host for host in world.running if host.log.term), None))
    first, second, *_ = (name for name in world.names if name != candidate.name)
    for _ in range(3):
        candidate.receive(first, Vote(1))
    assert not candidate.member.is_leader
    candidate.receive(second, Vote(1))
    assert candidate.member.is_leader


def test_a_member_that_rejoins_does_not_unseat_the_leader():
    world = World(3)
    leader, absent, _ = world.settle()
    term = leader.log.term
    world.isolate(absent)
    world.run(20)
    world.heal()
    assert (world.settle()[0], leader.log.term) == (leader, term)


def test_a_member_that_cannot_hear_the_leader_does_not_unseat_it():
    world = World(3)
    leader, deaf, _ = world.settle()
    term = leader.log.term
    world.cut = {(leader.name, deaf.name)}
    world.run(20)
    assert (leader.member.is_leader, leader.log.term) == (True, term)


def test_a_leader_that_is_cut_off_steps_down():
    world = World(3)
    leader = world.settle()[0]
    world.isolate(leader)
    world.until(lambda: not leader.member.is_leader, within=2.3)
    with pytest.raises(NotLeader):
        leader.write(b"refused")


@pytest.mark.parametrize("size", [3, 5])
def test_a_new_set_and_a_killed_leader_need_no_election_timeout(size):
    for seed in range(10):
        world = World(size, seed)
        leader = world.settle()[0]
        assert world.now < 0.5
        leader.crash()
        world.update_links()
        killed_at = world.now
        world.settle()
        assert world.now - killed_at < 0.1


def test_slow_disks_still_elect_a_leader():
    world = World(3)
    for host in world.running:
        host.disk_delay = lambda job: world.random.uniform(0.5, 1)
    assert world.settle()[0].log.term <= 4


# Reads


def test_a_deposed_leader_serves_no_read():
    world = World(3, timing=Timing(quorum_timeout=1000))
    old, _ = deposed_leader_with_uncommitted_entries(world)
    assert old.member.is_leader
    ticket = old.read()
    world.run(2.1)
    assert old.reads_passed == {ticket: False}


def test_a_new_leader_serves_no_read_until_it_knows_what_is_committed():
    world = World(3)
    old, *others = world.settle()
    index = old.write(b"acknowledged")
    world.drop(lambda sender, receiver, message: isinstance(message, Heartbeat))
    world.until(lambda: old.applied == index)
    old.crash()
    world.update_links()
    world.drop(lambda sender, receiver, message: isinstance(message, Accepted))
    new = world.until(lambda: next((host for host in others if host.member.is_leader), None))
    ticket = new.read()
    world.run(0.5)
    assert not new.reads_passed
    world.heal()
    world.until(lambda: new.reads_passed.get(ticket))


def test_an_answer_from_before_a_restart_passes_no_read():
    world = World(3)
    leader, follower, _ = world.settle()
    follower.read()
    [answer] = world.until(lambda: world.sent_by(leader, ReadIndex))
    follower.restart()
    world.settle()
    world.isolate(follower)
    leader.write(b"missed")
    world.run(0.1)
    ticket = follower.read()
    follower.receive(leader.name, answer)
    world.run(2.1)
    assert follower.reads_passed == {ticket: False}


@pytest.mark.parametrize("position", [0, 1], ids=["leader", "follower"])
def test_a_read_is_one_round_trip_even_while_every_disk_is_busy(position):
    world = World(3)
    hosts = world.settle()
    world.run(0.1)
    for host in hosts[1:]:
        host.disk_delay = lambda job: 1
    hosts[0].write(b"being synced")
    world.run(0.01)
    ticket = hosts[position].read()
    world.until(lambda: hosts[position].reads_passed.get(ticket), within=0.0025)
