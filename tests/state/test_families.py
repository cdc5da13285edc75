"""The rules for layers, pool prunes and purges."""

import pytest
from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import File, Move
from millpond.cluster.version import FAMILY_LEVEL
from tests.state.log import PRECONDITION_FAILED, Log, installation, pack

SECRET = "5" * 40


def names(record):
    return sorted(each.name for each in record.packs)


def fork(log, fork_id, parent_id):
    log.apply(replace(log.fork(fork_id, parent_id, "private"), spare_family=f"family-{fork_id}"))


def replacement(old, new):
    return e.Replacement(tuple(pack(name).key for name in old), tuple(map(pack, new)))


def generations(log, *ids):
    return {n: log[n].generation for n in ids}


@pytest.fixture
def family():
    """Fork 2 has the pack a. The parent and fork 3 have a, b and c."""
    log = Log()
    log.create(1, "private")
    for names_pushed, fork_id in (("a", 2), ("bc", 3)):
        for name in names_pushed:
            log.apply(log.push(1, name))
        fork(log, fork_id, 1)
    return log


@pytest.fixture
def network():
    """Members 1 and 2, and the pool 102 with the pack a."""
    log = Log()
    log.create(1)
    log.apply(log.push(1, "a"))
    log.apply(log.fork(2, 1))
    return log


def test_a_repack_of_layers_reaches_just_the_relatives_that_have_them_all(family):
    family.create(4, "private")
    for name in "ab":
        family.apply(family.push(4, name))
    assert not family.apply(e.RepackLayers(3, 0, replacement("ab", "x"))).error
    assert [names(family[n]) for n in (1, 2, 3, 4)] == [["c", "x"], ["a"], ["c", "x"], ["a", "b"]]
    assert family.apply(e.RepackLayers(3, 0, replacement("ab", "x"))) == PRECONDITION_FAILED


def test_a_relative_without_the_packs_that_a_repack_relies_on_keeps_the_old_ones(family):
    family.apply(e.RepackLayers(1, 0, replacement("a", "x"), kept=(pack("b").key,)))
    assert [names(family[n]) for n in (2, 3)] == [["a"], ["b", "c", "x"]]


def test_a_repack_that_relies_on_a_pool_passes_over_a_relative_outside_the_network(family):
    family.create(4)
    family.apply(e.JoinNetwork(1, 4, "read-only", 104))
    family.apply(e.RepackLayers(1, 0, replacement("a", ""), needs_pool=True))
    assert [names(family[n]) for n in (1, 2, 3)] == [["b", "c"], ["a"], ["a", "b", "c"]]


def test_an_unreachable_layer_keeps_its_date_through_a_split_and_is_merged_with_no_other(family):
    dated = (pack("a"), pack("b").as_unreachable(77), pack("c"))
    family.apply(e.Rewrite(3, e.Contents(family[3].generation, dated)))
    family.apply(e.RepackLayers(1, 0, replacement("b", "xy")))
    assert {each.name: each.created_at for each in family[3].packs if each.is_unreachable} == {
        "x": 77,
        "y": 77,
    }
    family.apply(e.RepackLayers(1, 0, replacement("cx", "z")))
    assert [names(family[n]) for n in (1, 3)] == [["a", "y", "z"], ["a", "c", "x", "y"]]


def test_a_relative_that_is_being_moved_does_not_change_and_holds_up_a_purge_only_until_its_hand_off(family):
    family.apply(e.Purge(1, (SECRET,), generations(family, 1, 2, 3), ()))
    family.apply(e.MoveStep(move := Move(2, 2, 1, 2), "freeze"))
    frozen = family[2]
    assert not family.apply(e.RepackLayers(1, family[1].pruned_at, replacement("a", "x"))).error
    for ids in ([1, 3], [1, 2, 3]):
        assert family.apply(e.Purge(1, ("6" * 40,), generations(family, *ids), ())) == PRECONDITION_FAILED
    assert family.apply(e.Unblock(1, SECRET)) == PRECONDITION_FAILED

    family.apply(e.MoveStep(move, "hand_off"))
    family.apply(e.Purge(1, ("6" * 40,), generations(family, 1, 3), ()))
    family.apply(e.Unblock(1, SECRET))
    assert (names(family[3]), family[3].blocked, family[2]) == (["b", "c", "x"], ("6" * 40,), frozen)


def test_a_set_that_rises_finds_the_families_of_earlier_forks_and_joins_no_strangers():
    log = Log()
    for n in (1, 4):
        log.create(n, "private")
        log.apply(replace(log.push(n, "a"), pack=replace(pack("a"), created_at=n)))
    log.apply(log.fork(2, 1, "private"))
    log.apply(log.push(2, "b"))
    log.apply(log.fork(3, 2, "private"))
    log.apply(e.Repack(3, 0, ("a",), (pack("x"),)))
    assert log[2].family is None
    log.apply(e.RaiseLevel(FAMILY_LEVEL))
    assert list(log.state.repositories.families.values()) == [{1, 2, 3}]


@pytest.mark.parametrize("change", ["push", "fork", "join", "leave"])
def test_a_pool_prune_is_checked_again_after_any_change_to_the_members(network, change):
    network.create(4)
    prune = e.PrunePool(102, e.Contents(network[102].generation, ()), generations(network, 1, 2))
    other = {
        "push": network.push(2, "b"),
        "fork": network.fork(3, 1),
        "join": e.JoinNetwork(4, 1, "read-only", 104),
        "leave": e.DeleteRepository(2),
    }[change]
    network.apply(other)
    assert network.apply(prune) == PRECONDITION_FAILED


def test_whatever_was_checked_before_a_pool_prune_is_checked_again(network):
    network.apply(network.push(2, "b"))
    late = [
        network.push(2, "c"),
        network.fork(3, 1),
        e.Repack(2, 0, ("b",), ()),
        installation(5, pool_id=102),
    ]
    prune = e.PrunePool(102, e.Contents(network[102].generation, (pack("x"),)), generations(network, 1, 2))
    assert not network.apply(prune).error
    assert [network.apply(each) for each in late] == [PRECONDITION_FAILED] * 4
    assert names(network[102]) == ["x"]


def test_a_purge_changes_every_relative_or_none(family):
    graph = File("graph", 1)
    family.apply(e.Repack(2, 0, (), (), graph))
    purge = e.Purge(
        1, (SECRET,), generations(family, 1, 2, 3), (replacement("a", "x"), replacement("c", "")), (graph,)
    )
    assert family.apply(replace(purge, generations=generations(family, 1, 2))) == PRECONDITION_FAILED
    late = family.push(2, "d")
    assert not family.apply(purge).error
    assert [(names(family[n]), family[n].blocked) for n in (1, 2)] == [
        (["b", "x"], (SECRET,)),
        (["x"], (SECRET,)),
    ]
    assert family[2].commit_graph is None
    assert family.apply(late) == PRECONDITION_FAILED


def test_a_joiner_takes_on_the_blocks_only_as_it_was_when_it_was_searched(network):
    network.create(4)
    network.apply(e.Purge(1, (SECRET,), generations(network, 1, 2, 102), ()))
    unsearched = e.JoinNetwork(4, 1, "read-write", 104)
    searched = replace(unsearched, blocked=(SECRET,), generation=network[4].generation)
    network.apply(network.push(4, "b"))
    assert network.apply(unsearched) == network.apply(searched) == PRECONDITION_FAILED
    late = network.push(4, "c")
    network.apply(replace(searched, generation=network[4].generation))
    assert (network[4].blocked, network.apply(late)) == ((SECRET,), PRECONDITION_FAILED)
