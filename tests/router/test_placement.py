from collections import Counter

import pytest

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.messages import Storage
from millpond.router.placement.policy import SETS_PER_STORAGE, place


def storages(count):
    return [Storage(f"node-{n}", f"node-{n}", "") for n in range(1, count + 1)]


def fill(sets, nodes, repositories, factor=3, down=()):
    fleet = storages(nodes)
    online = {storage.id for storage in fleet} - set(down)
    for _ in range(repositories):
        sets[place(fleet, online, sets, factor)] += 1
    return sets


def loads(sets):
    return Counter(id for members in sets.elements() for id in members)


def memberships(sets):
    return Counter(id for members in sets for id in members)


@pytest.mark.parametrize("nodes", range(1, 21))
def test_load_is_even_and_sets_are_few(nodes):
    factor = min(nodes, 3)
    sets = fill(Counter(), nodes, 50 * nodes, factor)
    assert {len(members) for members in sets} == {factor}
    assert loads(sets) == pytest.approx({each.id: 50 * factor for each in storages(nodes)}, rel=0.05)
    assert max(memberships(sets).values()) <= 3


def test_a_cluster_that_grows_node_by_node_uses_each_and_keeps_sets_few():
    sets = Counter()
    for nodes in range(3, 21):
        assert loads(fill(sets, nodes, 100))[f"node-{nodes}"] >= 50
    assert max(memberships(sets).values()) <= SETS_PER_STORAGE + 1


def test_the_first_repository_is_placed_while_a_minority_is_down():
    assert list(fill(Counter(), 3, 5, down=["node-2"])) == [{"node-1", "node-2", "node-3"}]


def test_a_storage_that_is_down_is_avoided_where_there_is_a_choice():
    sets = fill(Counter(), 5, 50)
    before = loads(sets)["node-1"]
    assert loads(fill(sets, 5, 50, down=["node-1"]))["node-1"] == before


def test_nodes_that_fail_in_turn_do_not_breed_sets():
    sets = Counter()
    for turn in range(100):
        fill(sets, 10, 10, down=[f"node-{turn % 10 + 1}"])
    assert max(memberships(sets).values()) <= SETS_PER_STORAGE


def test_a_set_with_a_replaced_storage_gets_nothing_new():
    sets = Counter({frozenset({"node-1", "node-2", "old-node-3"}): 0})
    assert loads(fill(sets, 3, 4)) == {"node-1": 4, "node-2": 4, "node-3": 4}


def test_a_new_replication_factor_gets_sets_of_its_own():
    sets = fill(fill(Counter(), 5, 1), 5, 2, factor=5)
    assert {len(members): count for members, count in sets.items()} == {3: 1, 5: 2}


def test_too_few_storages_is_refused_with_the_remedy():
    with pytest.raises(Unavailable, match=r"factor is 3, but 2 storages have registered.*start more nodes"):
        fill(Counter(), 2, 1)


def test_no_majority_is_refused_with_the_names():
    with pytest.raises(Unavailable, match=r"1 of 3 storages is reachable \(node-2 and node-3 are down\)"):
        fill(Counter(), 3, 1, down=["node-2", "node-3"])


def fill_zones(sets, zones, repositories, down=()):
    """`zones` has a letter for each storage, or a dash for one without a label."""
    fleet = [Storage(f"{z}{n}", f"{z}{n}", "", z.strip("-") or None) for n, z in enumerate(zones)]
    for _ in range(repositories):
        sets[place(fleet, {each.id for each in fleet} - set(down), sets, 3)] += 1
    return sets


@pytest.mark.parametrize("zones", ["aabbcc", "aaaabc", "aaabbb", "aaaa", "aaabbbcccddd", "aaaaaaaabbbbbbbbc"])
def test_a_set_spans_as_many_zones_as_there_are(zones):
    sets = fill_zones(Counter(), zones, 200)
    assert {len({id[0] for id in members}) for members in sets} == {min(len(set(zones)), 3)}
    assert len(loads(sets)) == len(zones)


def test_a_storage_without_a_zone_is_a_zone_of_its_own():
    assert all({"-3", "-4"} < members for members in fill_zones(Counter(), "aaa--", 30))


def test_a_set_in_too_few_zones_gets_nothing_new():
    narrow = frozenset({"a0", "a1", "b2"})
    assert fill_zones(Counter({narrow: 1}), "aabc", 30)[narrow] == 1


def test_a_zone_that_is_down_is_done_without():
    assert list(fill_zones(Counter(), "aabc", 5, down=["c3"])) == [{"a0", "a1", "b2"}]
