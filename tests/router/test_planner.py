from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from millpond.router.placement.planner import PlacementGroup, StorageFacts, evacuate, rebalance

SIZES = {
    "equal": lambda random: 10**6,
    "uniform": lambda random: random.randrange(10**7),
    "lognormal": lambda random: int(random.lognormvariate(13, 1.5)),
    "pareto": lambda random: int(min(random.paretovariate(1), 300) * 10**5),
}


def fleet(count, zones=None):
    return [StorageFacts(f"n{n}", zones and zones[n], True, 10**18) for n in range(count)]


def on(*numbers):
    return frozenset(f"n{n}" for n in numbers)


def groups_on(sets, count, sizes="uniform", seed=0):
    random = Random(seed)
    return [PlacementGroup(id, SIZES[sizes](random), sets[id % len(sets)], 3) for id in range(count)]


def ring(count):
    return [on(n, (n + 1) % count, (n + 2) % count) for n in range(count)]


def spread(storages, members):
    zones = {storage.id: storage.zone for storage in storages}
    return len({zones.get(id) or id for id in members})


def most_sets(groups):
    return max(Counter(id for members in {group.members for group in groups} for id in members).values())


def deviation(loads):
    mean = sum(loads.values()) / len(loads)
    return max(abs(load - mean) for load in loads.values()) / mean


def drifted(groups, seed):
    random = Random(seed)
    return [replace(group, size=int(group.size * random.uniform(0.99, 1.01))) for group in groups]


def carry_out(storages, groups, plan):
    """The groups afterwards. It checks what every plan promises."""
    targets = {step.group.id: step.target for step in plan.steps}
    assert len(targets) == len(plan.steps)
    assert all(step.target - step.group.members for step in plan.steps)
    moved = [replace(group, members=targets.get(group.id, group.members)) for group in groups]
    for storage in storages:
        arriving = [step.group.size for step in plan.steps if storage.id in step.target - step.group.members]
        assert not arriving or (storage.open and sum(arriving) <= storage.room)
        assert plan.before[storage.id] == sum(group.size for group in groups if storage.id in group.members)
        assert plan.after[storage.id] == sum(group.size for group in moved if storage.id in group.members)
    return moved


def any_cluster(seed):
    random = Random(seed)
    zones = random.choice([[None], ["a", "b"], ["a", "b", "c", None]])
    rooms = random.choice([[10**18], [0, 10**6, 10**7, 10**8, 10**18]])
    storages = [
        StorageFacts(f"n{n}", random.choice(zones), random.random() < 0.9, random.choice(rooms))
        for n in range(random.randint(4, 10))
    ]
    ids = [storage.id for storage in storages] + ["lost"]
    sets = [frozenset(random.sample(ids, random.choice([1, 2, 3, 3, 3, 5]))) for _ in range(5)]
    return storages, groups_on(sets, random.randint(1, 150), random.choice(list(SIZES)), seed)


@pytest.mark.parametrize("sizes", SIZES)
def test_growing_from_three_to_five_evens_out_cheaply_and_once(sizes):
    for seed in range(20):
        storages, groups = fleet(5), groups_on([on(0, 1, 2)], 200, sizes, seed)
        plan = rebalance(storages, groups)
        moved = carry_out(storages, groups, plan)
        assert deviation(plan.after) <= 0.08
        least = 2 * sum(plan.before.values()) / 5
        assert sum(step.bytes for step in plan.steps) <= 1.1 * least
        assert most_sets(moved) <= 6
        assert rebalance(storages, moved).steps == rebalance(storages, drifted(moved, seed)).steps == []


@pytest.mark.parametrize(("old", "new"), [(3, 4), (3, 20), (10, 11), (20, 30), (40, 41)])
def test_larger_clusters_even_out_with_few_sets(old, new):
    storages, groups = fleet(new), groups_on(ring(old), 3000)
    plan = rebalance(storages, groups)
    moved = carry_out(storages, groups, plan)
    assert deviation(plan.after) <= 0.05
    assert most_sets(moved) <= 7
    assert rebalance(storages, moved).steps == []


def test_a_small_imbalance_is_left_alone():
    groups = [PlacementGroup(id, 1, on(id % 2 if id < 200 else 0), 1) for id in range(218)]
    assert rebalance(fleet(2), groups).steps == []


def test_a_huge_group_is_not_passed_round():
    storages, groups = fleet(5), [*groups_on([on(0, 1, 2)], 50), PlacementGroup(50, 10**9, on(0, 1, 2), 3)]
    moved = carry_out(storages, groups, rebalance(storages, groups))
    assert moved[50] == groups[50]
    assert rebalance(storages, drifted(moved, 0)).steps == []


def test_zone_spread_is_mended_even_where_bytes_are_even():
    storages, groups = fleet(6, "aabbcc"), groups_on([on(0, 1, 2), on(3, 4, 5)], 200, "equal")
    plan = rebalance(storages, groups)
    assert {spread(storages, group.members) for group in carry_out(storages, groups, plan)} == {3}
    assert {step.bytes for step in plan.steps} == {10**6}
    assert deviation(plan.after) <= 0.1


def test_the_rest_even_out_around_a_zone_with_one_storage():
    storages, groups = fleet(7, "abcaabb"), groups_on([on(0, 1, 2)], 300)
    plan = rebalance(storages, groups)
    assert plan.after.pop("n2") == plan.before["n2"]
    assert deviation(plan.after) <= 0.05


def test_nothing_to_plan_with_is_no_error():
    group = PlacementGroup(1, 0, on(0, 1, 2), 3)
    assert rebalance([], []).steps == rebalance([], [group]).steps == rebalance(fleet(5), [group]).steps == []
    assert evacuate([], [group], ["n0"]).stuck == [group]


def test_rebalance_keeps_its_promises_on_any_cluster():
    for seed in range(150):
        storages, groups = any_cluster(seed)
        plan = rebalance(storages, groups)
        carry_out(storages, groups, plan)
        assert plan == rebalance(storages[::-1], groups[::-1])
        for step in plan.steps:
            assert step.group.members <= {storage.id for storage in storages if storage.open}
            assert len(step.target) == len(step.group.members)
            assert spread(storages, step.target) >= spread(storages, step.group.members)


def test_evacuate_keeps_its_promises_on_any_cluster():
    for seed in range(150):
        (storages, groups), leaving = any_cluster(seed), {"n0", "lost"}
        plan = evacuate(storages, groups, leaving)
        carry_out(storages, groups, plan)
        assert plan == evacuate(storages[::-1], groups[::-1], leaving)
        needy = [group.id for group in groups if group.members & leaving or len(group.members) < group.wanted]
        assert sorted(group.id for group in [*plan.stuck, *(step.group for step in plan.steps)]) == needy
        for step in plan.steps:
            assert step.group.members - leaving <= step.target
            assert not (step.target - step.group.members) & leaving
            assert len(step.group.members) <= len(step.target) <= max(len(step.group.members), 3)


def test_a_drained_storage_is_shared_out_over_few_sets():
    storages, groups = fleet(8), groups_on(ring(8), 2000)
    plan = evacuate(storages, groups, ["n0"])
    assert most_sets(carry_out(storages, groups, plan)) <= 6
    assert plan.after.pop("n0") == 0
    assert sum(step.bytes for step in plan.steps) == plan.before["n0"]
    assert deviation(plan.after) <= 0.15


def test_a_replacement_is_chosen_by_zone_before_load():
    groups = [PlacementGroup(1, 10, on(0, 1, 2), 3), PlacementGroup(2, 1000, on(4), 1)]
    assert [step.target for step in evacuate(fleet(5, "abcac"), groups, ["n2"]).steps] == [on(0, 1, 4)]


def test_the_last_storage_of_a_zone_can_be_drained():
    plan = evacuate(fleet(4, "abca"), [PlacementGroup(1, 10, on(0, 1, 2), 3)], ["n2"])
    assert [step.target for step in plan.steps] == [on(0, 1, 3)]


def test_a_single_spare_replaces_the_lost_member_before_the_draining_one():
    plan = evacuate(fleet(3), [PlacementGroup(1, 10, on(0, 1, 9), 3)], ["n1", "n9"])
    assert [step.target for step in plan.steps] == [on(0, 1, 2)]


def test_a_revived_group_is_filled_up():
    plan = evacuate(fleet(3), [PlacementGroup(1, 10, on(0), 3)], [])
    assert [(step.target, step.bytes) for step in plan.steps] == [(on(0, 1, 2), 20)]


def test_what_fits_moves_and_the_rest_is_stuck():
    groups = [PlacementGroup(size, size, on(0, 1, 2), 3) for size in (10, 60, 70, 500)]
    plan = evacuate([*fleet(3), StorageFacts("n3", None, True, 100)], groups, ["n0"])
    assert ([step.group.id for step in plan.steps], [group.id for group in plan.stuck]) == (
        [10, 70],
        [60, 500],
    )


def test_the_rest_of_a_family_follows_the_part_that_an_interrupted_drain_has_moved():
    family = frozenset({"f"})
    moved, rest = (
        PlacementGroup(n, 10**6, members, 3, family) for n, members in enumerate([on(1, 2, 3), on(0, 1, 2)])
    )
    assert [step.target for step in evacuate(fleet(5), [moved, rest], {"n0"}).steps] == [moved.members]
    stranger = replace(rest, families=frozenset())
    assert [step.target for step in evacuate(fleet(5), [moved, stranger], {"n0"}).steps] == [on(1, 2, 4)]
