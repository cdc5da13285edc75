"""The state machine alone: no disk, no network."""

import msgspec
import pytest
from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Undecided
from millpond.cluster.state.export import Objects
from millpond.cluster.state.machine import RESULT_LIFETIME, Snapshot
from millpond.cluster.state.records import Membership, Move
from tests.state.log import PRECONDITION_FAILED, Log, installation, is_decided, pack


@pytest.fixture
def log():
    log = Log()
    log.create(1)
    log.apply(log.push(1, "first"))
    return log


def test_of_two_pushes_checked_against_the_same_refs_the_second_is_checked_again(log):
    one, other = log.push(1, "one"), log.push(1, "other")
    assert is_decided(log.apply(one))
    assert log.apply(other, "again") == PRECONDITION_FAILED
    assert is_decided(log.apply(log.push(1, "other"), "again"))
    assert [p.name for p in log[1].packs] == ["first", "one", "other"]


def test_a_change_of_settings_outdates_a_push_but_a_fork_does_not(log):
    push = log.push(1, "one")
    log.apply(log.fork(2, 1))
    assert is_decided(log.apply(push))
    push = log.push(1, "two")
    log.apply(e.ConfigureRepository(1, head=b"refs/heads/next"))
    assert log.apply(push) == PRECONDITION_FAILED


def test_a_repeat_gets_the_first_verdict_until_it_expires(log):
    first = log.apply(log.push(1, "one"), "request")
    log.now += RESULT_LIFETIME
    assert log.apply(e.DeleteRepository(1), "request") == first
    assert log[1].generation == 3
    log.now += 1
    log.apply(None)
    assert not log.state.results


def test_a_push_to_a_deleted_repository_is_refused_for_good(log):
    push = log.push(1, "one")
    log.apply(e.DeleteRepository(1))
    assert log.apply(push).error.code == "not_found"


def test_an_entry_whose_files_may_be_gone_is_not_accepted(log):
    log.apply(None, floor=5)
    assert log.apply(log.push(1, "one"), stage=e.Stage(1, 4)) == Undecided("stage_ended")
    assert is_decided(log.apply(log.push(1, "one"), stage=e.Stage(1, 5)))
    log.term = 2
    assert log.apply(log.push(1, "two"), stage=e.Stage(1, 9)) == Undecided("stage_ended")


def test_the_first_fork_moves_the_packs_to_a_new_pool_and_a_racing_one_joins_it(log):
    first, racing = log.fork(2, 1), log.fork(3, 1)
    log.apply(first)
    log.apply(racing)
    assert log[102].packs == (pack("first"),)
    assert log[1].packs == log[2].packs == log[3].packs == ()
    assert log[1].network == Membership(102, "read-write", 1)
    assert log[2].network == log[3].network == Membership(102, "read-only", 1)


def test_the_pool_goes_with_its_last_member(log):
    log.apply(log.fork(2, 1))
    log.apply(e.DeleteRepository(1))
    assert set(log.state.repositories.records) == {2, 102}
    log.apply(e.DeleteRepository(2))
    assert not log.state.repositories.records


def test_a_pool_cannot_be_named_by_a_command(log):
    log.apply(log.fork(2, 1))
    assert log.apply(e.DeleteRepository(102)).error.code == "not_found"


def test_a_private_repositorys_packs_never_turn_public(log):
    log.apply(e.ConfigureRepository(1, visibility="private"))
    assert log.apply(log.fork(2, 1)) == PRECONDITION_FAILED
    assert is_decided(log.apply(log.fork(2, 1, packs=(pack("clean"),))))
    assert (log[2].packs, log[2].network) == ((pack("clean"),), None)

    publish = e.ConfigureRepository(1, log[1].checksum, visibility="public")
    assert log.apply(publish) == PRECONDITION_FAILED
    assert is_decided(log.apply(replace(publish, contents=e.Contents(log[1].generation, (pack("clean"),)))))
    assert log[1].packs == (pack("clean"),)


def test_a_fork_checked_while_its_parent_was_public_is_checked_again(log):
    fork = log.fork(2, 1)
    log.apply(e.ConfigureRepository(1, visibility="private"))
    assert log.apply(fork) == PRECONDITION_FAILED


@pytest.mark.parametrize("data", [b"\x63\x80", b"\x01\x83\xa2at\x00\xa5floor\x00\xa3new\x01"])
def test_an_entry_from_a_later_release_is_not_half_understood(data):
    with pytest.raises(MillpondError, match="upgrade"):
        codec.decode_entry(data)


def test_a_repack_needs_only_its_packs_and_may_reproduce_one(log):
    log.apply(log.push(1, "second"))
    repack = e.Repack(1, 0, ("first", "second"), (pack("second"),))
    log.apply(log.push(1, "third"))
    assert is_decided(log.apply(repack))
    assert log[1].packs == (pack("second"), pack("third"))
    assert log.apply(repack) == PRECONDITION_FAILED


def test_whichever_of_a_prune_and_a_push_comes_second_is_checked_again(log):
    def prune():
        return e.Rewrite(1, e.Contents(log[1].generation, (pack("pruned"),)))

    late_prune = prune()
    log.apply(log.push(1, "one"))
    assert log.apply(late_prune) == PRECONDITION_FAILED
    late_push, late_fork, late_merge = log.push(1, "two"), log.fork(2, 1), e.Repack(1, 0, (), ())
    assert is_decided(log.apply(prune()))
    assert log.apply(late_push) == log.apply(late_fork) == log.apply(late_merge) == PRECONDITION_FAILED


def test_a_feed_is_judged_by_the_settings_at_its_place_in_the_log(log):
    log.apply(log.fork(2, 1))
    for repository_id in (1, 2):
        log.apply(log.push(repository_id, f"own-{repository_id}"))
    log.apply(e.ConfigureRepository(1, visibility="private"))
    assert log.apply(e.AddToPool(1)) == log.apply(e.AddToPool(2)) == PRECONDITION_FAILED
    assert log.apply(e.Rewrite(102, e.Contents(1, ()))).error.code == "not_found"
    assert log[102].packs == (pack("first"),)


def test_a_push_whose_objects_ride_with_another_is_accepted_only_while_that_pack_is_live():
    log = Log()
    log.create(1)
    assert log.apply(replace(log.push(1, "b"), pack=None, needs_pack="a")) == PRECONDITION_FAILED
    log.apply(log.push(1, "a"))
    assert log.apply(replace(log.push(1, "b"), pack=None, needs_pack="a")).error is None
    assert log[1].packs == (pack("a"),)


def test_an_installation_brings_a_pool_whole_and_never_adds_to_one():
    log = Log()
    assert not log.apply(installation(1, pool_id=9, pool=Objects((pack("pooled"),)), role="read-write")).error
    assert not log.apply(installation(2, pool_id=9)).error
    assert log.apply(installation(3, pool_id=9, pool=Objects((pack("more"),)))).error.code == "conflict"
    assert log.apply(e.AddToPool(1)) == PRECONDITION_FAILED
    assert log[9].packs == (pack("pooled"),)
    assert (log[2].packs, log[2].network) == ((pack("own-2"),), Membership(9, "read-only", 1))


def test_an_installation_needs_its_pool_in_place_and_replaces_nothing():
    log = Log()
    log.apply(installation(1, pool_id=9, pool=Objects()))
    before = log[1]
    log.apply(installation(1, path="other"))
    assert log[1] == before
    assert log.apply(installation(2, pool_id=1)).error.code == "not_found"
    assert log.apply(installation(2, pool_id=9, object_format="sha256")).error.code == "conflict"
    log.apply(e.MoveStep(Move(2, 1, 1, 2), "freeze"))
    assert log.apply(installation(2, pool_id=9)) == PRECONDITION_FAILED
    assert 2 not in log.state.repositories.records


@pytest.mark.parametrize("count", [0, 1, 15, 16, 256, 257, 527])
def test_a_snapshot_that_is_encoded_in_pieces_has_the_bytes_of_one_encoded_whole(log, count):
    snapshot = Snapshot(e.Stage(1, 2), [replace(log[1], id=n) for n in range(count)], [], level=2)
    assert codec.encode_snapshot(snapshot) == bytes([codec.FORMAT]) + msgspec.msgpack.encode(snapshot)
