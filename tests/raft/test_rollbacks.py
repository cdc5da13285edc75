"""Stories in which a member's disk is put back to an earlier copy. The world checks Raft's rules."""

import pytest

from millpond.cluster.positions import LogPosition
from millpond.cluster.raft import Diverged
from millpond.cluster.raft.log import LogEntry
from millpond.cluster.raft.messages import Accepted, Alive, Append, Chunk
from tests.raft.test_scenarios import commands
from tests.raft.world import World


def witnessed(size):
    world = World(size)
    world.witness.delay = lambda: 0.001
    return world


def acknowledge(leader, command):
    """As a client hears of it, through the witness."""
    index = leader.write(command)
    leader.world.until(lambda: leader.applied == index)
    leader.world.witness.note_answer(leader)
    return index


def stop(*hosts):
    for host in hosts:
        host.crash()
        host.world.update_links()


def start_on(host, copy):
    host.go_back_to(copy)
    host.start()


def nobody_leads(world):
    return not world.run(20, until=lambda: any(host.member.is_leader for host in world.running))


def one_back_one_behind_one_down(world, polled):
    down, back, behind = world.settle()
    copy = back.copy_disk()
    stop(behind)
    acknowledge(down, b"precious")
    if polled:
        world.witness.poll(down)
    stop(down, back)
    start_on(back, copy)
    behind.start()
    return down, back, behind


@pytest.mark.parametrize("polled", [False, True], ids=["only the answer is known", "every position is known"])
def test_members_that_lack_an_acknowledged_entry_elect_nobody_until_it_is_back(polled):
    world = witnessed(3)
    down, back, behind = one_back_one_behind_one_down(world, polled)
    assert nobody_leads(world)
    assert (bool(back.member.guard.rolled_back), behind.member.guard.rolled_back) == (polled, None)
    down.start()
    world.settle()
    world.run(0.1)
    for host in world.running:
        assert (commands(host), host.member.guard.rolled_back) == ([b"precious"], None)


def test_a_member_does_not_vote_before_it_has_heard_from_a_witness():
    world = witnessed(3)
    down, back, behind = world.settle()
    copy = back.copy_disk()
    world.isolate(behind)
    acknowledge(down, b"precious")
    stop(down, back)
    world.heal()
    world.witness.delay = lambda: 10
    start_on(back, copy)
    assert nobody_leads(world)


def test_a_member_that_went_back_does_not_vote_even_for_one_that_has_all_that_is_known():
    world = witnessed(3)
    down, back, behind = world.settle()
    copy = back.copy_disk()
    acknowledge(down, b"known")
    world.settle()
    world.witness.poll(down)
    stop(behind)
    index = down.write(b"known to no witness")
    world.until(lambda: down.applied == index)
    stop(down, back)
    start_on(back, copy)
    behind.start()
    assert nobody_leads(world)


@pytest.mark.parametrize("compacted", [False, True], ids=["from the log", "from a snapshot"])
def test_a_member_that_went_back_catches_up_and_then_votes_again(compacted):
    world = witnessed(3)
    leader, back, other = world.settle()
    copy = back.copy_disk()
    acknowledge(leader, b"entry")
    world.settle()
    world.witness.poll(leader)
    stop(back)
    if compacted:
        leader.compact(leader.applied)
    world.run(5)
    start_on(back, copy)
    world.until(lambda: back.member.guard.rolled_back)
    world.until(lambda: not back.member.guard.rolled_back)
    assert (back.log.commit, back.restores) == (leader.log.commit, compacted)
    stop(leader)
    world.settle(back, other)


def deposed_leader_meets_a_voter_that_forgot(world):
    """The old leader has not noticed yet that it was replaced."""
    old, *others = world.settle()
    copies = {host: host.copy_disk() for host in others}
    world.isolate(old)
    for host in others:
        host.member.link_changed(old.name, False)
        host.step_soon()
    new, back = world.settle(*others)
    acknowledge(new, b"precious")
    stop(new, back)
    # A message of the new leader's that is still on its way would tell the term.
    world.run(0.01)
    world.heal()
    assert old.member.is_leader
    return old, back, copies[back]


@pytest.mark.parametrize("delay", [0.001, 0.5], ids=["told at once", "told late"])
def test_a_member_that_forgot_a_term_does_not_help_a_deposed_leader(delay):
    world = witnessed(3)
    old, back, copy = deposed_leader_meets_a_voter_that_forgot(world)
    world.witness.delay = lambda: delay
    start_on(back, copy)
    index, reads = old.write(b"in its place"), {host: host.read() for host in (old, back)}
    world.run(5)
    assert old.log.commit < index
    assert not any(host.reads_passed[ticket] for host, ticket in reads.items())


def test_a_member_that_forgot_a_term_enters_it_on_the_word_of_a_witness():
    world = witnessed(3)
    old, back, copy = deposed_leader_meets_a_voter_that_forgot(world)
    stop(old)
    start_on(back, copy)
    assert back.log.term < world.witness.newest.term
    world.until(lambda: back.member.may_vote)
    assert back.log.term == world.witness.newest.term


def test_a_member_acknowledges_nothing_before_a_witness_has_answered():
    world = witnessed(3)
    leader, late, _ = world.settle()
    stop(late)
    acknowledge(leader, b"entry")
    world.witness.delay = lambda: 0.5
    world.sent.clear()
    late.start()
    world.until(lambda: late.member.may_vote or world.sent_by(late, Accepted) or world.sent_by(late, Alive))
    assert late.member.may_vote
    world.until(lambda: world.sent_by(late, Accepted))


def test_a_member_that_went_back_confirms_no_read_before_it_has_caught_up():
    world = witnessed(3)
    leader, back, other = world.settle()
    copy = back.copy_disk()
    acknowledge(leader, b"entry")
    world.settle()
    world.witness.poll(leader)
    stop(back, other)
    world.drop(lambda sender, receiver, message: isinstance(message, Append))
    start_on(back, copy)
    ticket = leader.read()
    world.run(3)
    assert not leader.reads_passed[ticket]


def test_an_acknowledgement_from_before_a_follower_went_back_does_not_count():
    world = witnessed(5)
    leader, back, late, *others = world.settle()
    copy = back.copy_disk()
    stop(late, *others)
    index = leader.write(b"entry")
    world.run(0.1)
    stop(back)
    back.go_back_to(copy)
    late.start()
    world.run(1)
    assert late.log.last_index == index > leader.log.commit


@pytest.mark.parametrize("size", [1, 3])
def test_members_that_all_went_back_elect_nobody(size):
    world = witnessed(size)
    leader, *_ = hosts = world.settle()
    copies = [host.copy_disk() for host in hosts]
    index = acknowledge(leader, b"lost")
    stop(*hosts)
    for host, copy in zip(hosts, copies, strict=True):
        start_on(host, copy)
    assert nobody_leads(world)
    assert {host.member.guard.lacks_entry for host in hosts} == {index}


def test_sound_members_never_take_themselves_for_rolled_back():
    world = witnessed(3)
    for _ in range(5):
        leader = world.settle()[0]
        acknowledge(leader, b"entry")
        world.witness.poll(leader)
        leader.restart()
        for host in world.running:
            world.witness.poll(host)
            assert host.member.guard.rolled_back is None


# Where no witness knew in time. The world cannot follow two histories, so these forge the other one.


def gone_on_without_a_witness():
    """A settled set, and a position of an earlier term that its log lacks."""
    world = World(3)
    first = world.settle()[0]
    lost = LogPosition(first.log.term, first.log.last_index + 1)
    first.restart()
    world.until(lambda: world.referee.commit >= lost.entry)
    return world, world.settle(), lost


def test_a_set_that_went_on_stops_when_a_router_names_what_it_lost():
    world, (leader, told, other), lost = gone_on_without_a_witness()
    stop(other)
    told.member.learn({other.name: lost}, from_router=True)
    index = leader.write(b"on top of the wrong history")
    world.run(1)
    assert leader.log.commit < index
    leader.member.learn({other.name: lost}, from_router=True)
    leader.step()
    assert "went on without" in leader.member.guard.rolled_back
    assert nobody_leads(world)


def test_a_peers_word_does_not_stop_a_set_that_went_on():
    world, (leader, *_), lost = gone_on_without_a_witness()
    for host in world.running:
        host.member.learn(dict.fromkeys(world.names, lost), from_router=False)
    acknowledge(leader, b"entry")
    stop(leader)
    world.settle()


@pytest.mark.parametrize("compacted", [False, True], ids=["in the log", "compacted"])
@pytest.mark.parametrize("kind", [Append, Chunk])
def test_a_member_stops_when_a_leader_contradicts_what_it_has_committed(kind, compacted):
    world = World(3)
    leader, follower, _ = world.settle()
    leader.write(b"first", b"second")
    world.settle()
    if compacted:
        follower.compact(follower.applied)
        world.run(0.1)
    term = leader.log.term
    append = Append(term + 1, 0, 1, term, [LogEntry(term + 1, None)], 1)
    with pytest.raises(Diverged):
        follower.receive(
            leader.name, append if kind is Append else Chunk(term + 1, 0, 2, term + 1, 1, 0, b"x")
        )


def test_a_leader_ignores_an_acknowledgement_beyond_its_log():
    world = World(3)
    leader, follower, _ = world.settle()
    leader.receive(follower.name, Accepted(leader.log.term, leader.log.last_index + 10))
    leader.member.link_changed(follower.name, True)
    leader.write(b"entry")
    world.settle()
