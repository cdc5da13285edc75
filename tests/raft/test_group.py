import asyncio
import errno
import os
import socket
import threading

import psutil
import pytest

from millpond.cluster.errors import NotLeader, OutcomeUnknown, TooLarge, Unavailable
from millpond.cluster.raft import MAX_COMMAND_BYTES, Group
from millpond.cluster.raft.disk import FileDisk
from tests.raft.nodes import until


def test_addresses_can_still_be_printed():
    assert socket.inet_ntop(socket.AF_INET, bytes([127, 0, 0, 1])) == "127.0.0.1"


@pytest.mark.parametrize("size", [1, 2, 3, 5])
async def test_a_write_is_seen_by_a_read_on_every_member(nodes, size):
    leader = await nodes.form(size)
    commands = [b"", b"\x01", *(b"%d" % number for number in range(20))]
    assert await asyncio.gather(*map(leader.write, commands)) == list(range(1, 23))
    for node in nodes.all:
        await node.group.read_barrier()
        assert node.machine.commands == commands
        assert node.group.log_bytes == sum(map(len, commands))


async def test_only_the_leader_proposes_and_only_in_its_term(nodes):
    leader = await nodes.form(3)
    with pytest.raises(NotLeader) as refusal:
        nodes.followers()[0].write(b"from a follower")
    assert refusal.value.leader == leader.name
    with pytest.raises(NotLeader):
        leader.group.propose(b"from another term", leader.group.term - 1)
    assert await leader.write(b"first") == 1


async def test_a_wait_for_a_change_ends_with_an_entry_a_new_leader_or_a_stop(nodes):
    leader = await nodes.form(3)
    follower, other = nodes.followers()
    await follower.group.read_barrier()
    for change in (
        lambda: leader.write(b"entry"),
        lambda: leader.group.transfer_leadership(other.name),
        follower.group.stop,
    ):
        waiting = asyncio.create_task(follower.group.wait_for_change())
        await follower.group.read_barrier()
        assert not waiting.done()
        await change()
        await asyncio.wait_for(waiting, 10)
        if change != follower.group.stop:
            await follower.group.read_barrier()
    await asyncio.wait_for(follower.group.wait_for_change(), 10)


async def test_the_largest_command_is_replicated_and_a_larger_one_refused(nodes):
    leader = await nodes.form(2)
    commands = [os.urandom(size) for size in (100_000, 1_000_000, MAX_COMMAND_BYTES)]
    await asyncio.gather(*map(leader.write, commands))
    [follower] = nodes.followers()
    await follower.group.read_barrier()
    assert follower.machine.commands == commands
    with pytest.raises(TooLarge):
        leader.write(bytes(MAX_COMMAND_BYTES + 1))


async def test_a_cancelled_proposal_still_commits(nodes):
    leader = await nodes.form(1)
    leader.write(b"abandoned").cancel()
    assert await leader.write(b"next") == 2


async def test_a_leader_whose_connections_close_is_replaced_without_a_timeout(nodes):
    old = await nodes.form(3, election_timeout=600)
    await old.write(b"before")
    await nodes.stop(old)
    await nodes.running[0].group.read_barrier()
    assert nodes.running[0].machine.commands == [b"before"]
    assert await (await nodes.leader()).write(b"after") == 2


async def test_a_restart_applies_committed_entries_without_a_leader(nodes):
    leader = await nodes.form(3)
    await leader.write(b"compacted")
    index, snapshot = leader.group.applied_index, leader.machine.snapshot()
    await leader.write(b"in the journal")
    await leader.group.compact(index, snapshot)
    assert (leader.group.snapshot_index, leader.group.log_bytes) == (index, len(b"in the journal"))
    await nodes.close()
    await nodes.start(leader)
    assert leader.machine.restored == [index]
    assert leader.machine.commands == [b"compacted", b"in the journal"]
    assert leader.group.leader is None


async def test_a_member_that_missed_compacted_entries_is_sent_the_snapshot(nodes):
    leader = await nodes.form(3)
    absent = nodes.followers()[0]
    await nodes.stop(absent)
    for _ in range(3):
        await leader.write(os.urandom(3_000_000))
    await leader.group.compact(leader.group.applied_index, leader.machine.snapshot())
    await leader.write(b"after the snapshot")
    await nodes.start(absent)
    await until(lambda: absent.group.applied_index == leader.group.applied_index)
    assert absent.machine.restored == [leader.group.snapshot_index]
    assert absent.machine.commands == leader.machine.commands


async def test_a_leader_without_a_majority_gives_up_its_writes_and_reads(nodes):
    leader = await nodes.form(2, heartbeat=0.05)
    await nodes.stop(nodes.followers()[0])
    write = leader.write(b"stranded")
    # Only now, or a stall could cost it the lead before it has taken the write.
    vars(nodes.timing).update(election_timeout=0.5, quorum_timeout=0.5, read_timeout=0.2)
    with pytest.raises(Unavailable, match="reaches 1 of its 2 members"):
        await leader.group.read_barrier()
    with pytest.raises(OutcomeUnknown):
        await write
    assert not leader.group.is_leader


async def test_stopping_leaves_pending_writes_unknown_and_no_file_open(nodes):
    node = await nodes.form(1)
    await node.group.stop()
    descriptors = psutil.Process().num_fds()
    await node.start(nodes.members, nodes.timing)
    write = node.write(b"pending")
    await node.group.stop()
    with pytest.raises(OutcomeUnknown):
        await write
    assert psutil.Process().num_fds() <= descriptors


async def test_hand_over_commits_what_is_in_flight_and_moves_the_lead(nodes):
    old = await nodes.form(3)
    transferee = nodes.followers()[1]
    write = old.write(b"in flight")
    assert await old.group.transfer_leadership(transferee.name)
    assert await write == 1
    assert await transferee.write(b"next") == 2
    assert not await old.group.transfer_leadership()


async def test_a_member_that_has_resigned_cannot_be_given_the_lead_back(nodes):
    old = await nodes.form(3)
    await old.group.resign()
    await until(lambda: any(node.group.is_leader for node in nodes.running))
    (new,) = (node for node in nodes.running if node.group.is_leader)
    assert await new.write(b"so that all have caught up") == 1
    term, offer = new.group.term, asyncio.create_task(new.group.transfer_leadership(old.name))
    await asyncio.sleep(0)
    # Each barrier is a round trip, so the offer has arrived by the end of these.
    for _ in range(20):
        await old.group.read_barrier()
    assert (new.group.is_leader, old.group.term) == (True, term)
    offer.cancel()


async def test_a_failed_hand_over_resumes_writes(nodes):
    leader = await nodes.form(3, transfer_timeout=0.1)
    transferee = nodes.followers()[0]
    await transferee.group.stop()
    transfer_leadership = asyncio.create_task(leader.group.transfer_leadership(transferee.name))
    await asyncio.sleep(0)
    with pytest.raises(NotLeader):
        leader.write(b"refused")
    assert not await transfer_leadership
    assert await leader.write(b"resumed") == 1


@pytest.mark.parametrize("loss", ["no log", "no journal"])
async def test_a_member_that_lost_its_log_does_not_start(nodes, loss):
    node = await nodes.form(1)
    if loss == "no journal":
        await node.group.compact(node.group.applied_index, node.machine.snapshot())
    await nodes.stop(node)
    (node.directory / "journal").unlink()
    if loss == "no journal":
        Group.initialize(node.directory)
    await nodes.start(node)
    assert "there is no journal" in node.group.failure
    with pytest.raises(Unavailable, match="there is no journal"):
        await node.group.read_barrier()


async def test_initializing_again_keeps_the_log(nodes):
    node = await nodes.form(1)
    await node.write(b"kept")
    await nodes.stop(node)
    Group.initialize(node.directory)
    await nodes.start(node)
    assert node.machine.commands == [b"kept"]


async def test_an_exception_in_the_machine_stops_the_group_loudly(nodes):
    node = await nodes.form(1)
    node.machine.apply = lambda index, term, command: 1 / 0
    with pytest.raises(OutcomeUnknown):
        await node.write(b"poison")
    assert "ZeroDivisionError" in node.group.failure
    assert not node.group.is_leader
    with pytest.raises(Unavailable, match="ZeroDivisionError"):
        node.write(b"next")


async def test_a_snapshot_that_the_machine_cannot_restore_stops_the_group(nodes):
    node = await nodes.form(1)
    await node.group.compact(node.group.applied_index, b"\xc1")
    await nodes.stop(node)
    await nodes.start(node)
    assert "DecodeError" in node.group.failure


async def test_a_failed_sync_stops_the_group_and_acknowledges_nothing(nodes, monkeypatch):
    node = await nodes.form(1)

    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fdatasync", fail)
    with pytest.raises(OutcomeUnknown):
        await node.write(b"lost")
    assert "Input/output error" in node.group.failure
    assert node.machine.commands == []


async def test_writes_and_reads_go_on_while_a_snapshot_is_written(nodes, monkeypatch):
    node = await nodes.form(1)
    blocked, release, sync = threading.Event(), threading.Event(), FileDisk.sync

    def slow_sync(disk, name):
        if name.startswith("snapshot"):
            blocked.set()
            assert release.wait(120)
        sync(disk, name)

    monkeypatch.setattr(FileDisk, "sync", slow_sync)
    compaction = asyncio.create_task(node.group.compact(node.group.applied_index, node.machine.snapshot()))
    await until(blocked.is_set)
    assert await node.write(b"meanwhile") == 1
    await node.group.read_barrier()
    assert node.group.snapshot_index == 0
    release.set()
    await compaction
    assert node.group.snapshot_index == 1


async def test_a_group_starts_only_once(nodes):
    node = await nodes.form(1)
    with pytest.raises(RuntimeError, match="new Group"):
        await node.group.start()
    assert await node.write(b"unharmed") == 1
