from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from millpond.router.placement.parallel import Placed, Shape, Target, assign


def shape(members):
    return Shape.of(frozenset(members), 0)


ABC, BCD = shape("abc"), shape("bcd")


def lone(counts, to=ABC):
    """`counts` has the number of repositories on set 1, set 2 and so on."""
    set_ids = [set_id for set_id, count in enumerate(counts, 1) for _ in range(count)]
    return [Placed(id, set_id, to, 1) for id, set_id in enumerate(set_ids)]


def carry_out(groups, sets, targets):
    """The groups and the sets afterwards."""
    sets, made = dict(sets), {}
    for target in targets.values():
        if target not in made:
            made[target] = target.set_id or max(sets) + 1
            sets[made[target]] = target.shape
    groups = [replace(each, set_id=made[targets[each.id]]) if each.id in targets else each for each in groups]
    assert all(sets[each.set_id] == each.shape for each in groups)
    return groups, sets


def loads(groups, sets, leaders="abc", limit=9, **options):
    after, _ = carry_out(groups, sets, assign(groups, sets, set(leaders), limit, **options))
    counts = Counter()
    for each in after:
        counts[each.set_id] += each.repositories
    return sorted(counts.values())


@pytest.mark.parametrize(
    ("count", "limit", "expected"),
    [(4, 9, [4]), (5, 9, [2, 3]), (16, 9, [5, 5, 6]), (900, 9, [300] * 3), (16, 2, [8, 8]), (16, 1, [16])],
)
def test_one_set_is_spread_as_far_as_its_repositories_and_the_limit_allow(count, limit, expected):
    assert loads(lone([count]), {1: ABC}, limit=limit, evens_out=True) == expected


def test_no_more_groups_move_than_must():
    assert len(assign(lone([30]), {1: ABC}, set("abc"), 9, evens_out=True)) == 20


def test_a_small_difference_moves_nothing():
    assert not assign(lone([105, 100, 95]), dict.fromkeys([1, 2, 3], ABC), set("abc"), 9, evens_out=True)


def test_a_lower_limit_merges_sets():
    assert loads(lone([6, 5, 5]), dict.fromkeys([1, 2, 3], ABC), limit=1, evens_out=True) == [16]


def test_nothing_is_spread_while_a_member_is_closed_or_a_parallel_set_cannot_be_read():
    assert loads(lone([16]), {1: ABC}, leaders="ab", evens_out=True) == [16]
    assert loads(lone([16]), {1: ABC, 2: ABC}, unread={2}, evens_out=True) == [16]


def test_storages_that_all_lead_get_no_parallel_set():
    sets = dict(enumerate(map(shape, ["abc", "abd", "acd", "bcd"]), 1))
    groups = [replace(each, shape=sets[each.set_id]) for each in lone([20] * 4)]
    assert not assign(groups, sets, set("abcd"), 9, evens_out=True)


def test_a_drain_keeps_as_many_sets_however_few_repositories_they_have():
    assert loads(lone([1, 1, 1], to=BCD), dict.fromkeys([1, 2, 3], ABC), leaders="bcd") == [1, 1, 1]


def test_a_target_that_cannot_be_read_gets_no_parallel_set_in_its_place():
    targets = assign(lone([9], to=BCD), {1: ABC, 2: BCD}, set("bcd"), 1, unread={2})
    assert set(targets.values()) == {Target(BCD, 2)}


def test_the_rest_of_a_family_follows_the_part_that_has_moved():
    family = frozenset({"f"})
    groups = [*lone([0, 5, 1], to=BCD), Placed(10, 2, BCD, 3, family), Placed(11, 1, BCD, 1, family)]
    assert assign(groups, {1: ABC, 2: BCD, 3: BCD}, set("bcd"), 2) == {11: Target(BCD, 2)}


def test_any_cluster_is_left_alone_by_a_second_plan_and_keeps_its_families_together():
    for seed in range(500):
        random = Random(seed)
        shapes = [
            shape(random.sample("abcde", random.choice([1, 3, 3]))) for _ in range(random.randint(1, 4))
        ]
        sets = {n: random.choice(shapes) for n in range(1, random.randint(2, 5))}
        groups = []
        for id in range(random.randint(1, 40)):
            set_id, families = (
                random.choice(list(sets)),
                random.sample("fghij", random.choice([0, 0, 0, 1, 2])),
            )
            to = sets[set_id] if random.random() < 0.8 else random.choice(shapes)
            groups.append(Placed(id, set_id, to, random.choice([1, 1, 1, 2, 30]), frozenset(families)))
        limit = random.choice([1, 2, 9])
        groups, sets = carry_out(groups, sets, assign(groups, sets, set("abcde"), limit, evens_out=True))
        assert not assign(groups, sets, set("abcde"), limit, evens_out=True), seed
        assert max(Counter(sets[n] for n in {each.set_id for each in groups}).values()) <= limit, seed
        homes = {(name, each.shape, each.set_id) for each in groups for name in each.families}
        assert len(homes) == len({home[:2] for home in homes}), seed
