"""The housekeeping policy alone."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import File, Membership, Pack, Repository
from millpond.cluster.state.repositories import Change
from millpond.node.housekeeping.layers import MANY_LAYERS, Layers
from millpond.node.housekeeping.policy import HousekeepingPolicy, for_small_packs

DAY = 24 * 3600
MEMBER = Membership(9, "read-only", 1)


def pack(name, objects, kind="added", created_at=0):
    return Pack(str(name), objects, created_at, File("d", 1), File("i", 1), kind=kind)


def task_for(*packs, days=0, **fields):
    record = Repository(1, "a", "sha1", "public", b"refs/heads/main", packs=packs, **fields)
    return HousekeepingPolicy(days * DAY, 14 * DAY).for_repository(record)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=60))
def test_one_merge_leaves_few_packs_and_nothing_more_to_do(sizes):
    packs = [pack(number, size) for number, size in enumerate(sizes)]
    if task := task_for(*packs, network=MEMBER):
        packs = [p for p in packs if p not in task.packs] + [pack("new", sum(p.objects for p in task.packs))]
    assert task_for(*packs, network=MEMBER) is None
    assert len(packs) <= 1 + math.log2(sum(sizes))


@given(st.lists(st.integers(0, 300), min_size=16, max_size=40))
@settings(derandomize=True)
def test_a_merge_of_small_packs_always_leaves_fewer(sizes):
    packs = tuple(pack(str(number), objects) for number, objects in enumerate(sizes))
    task = for_small_packs(Repository(1, "a/b", "sha1", "private", b"refs/heads/main", packs=packs))
    assert len(task.packs) >= 8 if task else sum(objects <= 128 for objects in sizes) < 8


def test_only_a_repository_with_many_objects_is_repacked_for_a_bitmap():
    assert task_for(pack("one", 999), generation=2) is None
    assert task_for(pack("one", 1000), generation=2).action == "full_repack"


def test_unreachable_objects_are_kept_for_the_grace_period():
    packs, tidy = (
        (pack("a", 100, "base"), pack("b", 3, "unreachable")),
        {"cruft_separated": True},
    )
    assert task_for(*packs, days=14, **tidy) is None
    assert "outlasted the grace period" in task_for(*packs, days=15, **tidy).reason


def test_refs_that_moved_lead_to_a_search_for_unreachable_objects_in_time():
    assert task_for(pack("a", 100, "base"), days=7) is None
    assert task_for(pack("a", 100, "base"), days=8).action == "full_repack"


def tidy_family(state):
    """Do each repository's merges in the log alone, as if no two packs had an object in common."""
    table, policy = state.repositories, HousekeepingPolicy(0, 14 * DAY)
    for repository_id in list(table.records):
        for _ in range(100):
            record = table.records[repository_id]
            if (task := policy.for_repository(record, Layers.of(table, record))) is None:
                break
            name, objects = (
                "+".join(each.name for each in task.packs),
                sum(each.objects for each in task.packs),
            )
            new = sized(name, objects, "base" if task.action == "repack_layers" else "added")
            old = tuple(each.key for each in task.packs)
            assert not state.apply(
                1, e.Entry(0, 0, e.RepackLayers(record.id, 0, e.Replacement(old, (new,))))
            ).decision.error
        else:
            pytest.fail("the policy never comes to rest")


def sized(name, objects, kind="added"):
    return Pack(name, objects, 0, File(name, 1000 * objects), File("i", 1), kind=kind)


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.lists(st.integers(1, 40), min_size=60, max_size=100), st.integers(1, 100))
def test_forks_of_a_parent_that_goes_on_have_few_layers_and_copy_little(pushes, tidy_every):
    state, base = State(), sized("first", 50_000)
    table = state.repositories
    table.commit(Change(None, Repository(0, "parent", "sha1", "private", b"", packs=(base,), family="f")))
    for number, objects in enumerate(pushes, 1):
        parent = table.records[0]
        table.commit(Change.of(parent, packs=(*parent.packs, sized(str(number), objects))))
        table.commit(Change(None, replace(table.records[0], id=number)))
        if number % tidy_every == 0:
            tidy_family(state)
    tidy_family(state)
    for number in range(1, len(pushes) + 1):
        packs = table.records[number].packs
        assert sum(each.objects for each in packs) == base.objects + sum(pushes[:number])
        assert len(packs) <= 1 + MANY_LAYERS and [each.kind for each in packs].count("base") == 1
    stored = {each.name: each.objects for record in table.records.values() for each in record.packs}
    assert sum(stored.values()) < base.objects + 4 * sum(pushes)


def test_a_repository_that_has_outgrown_its_layers_gets_a_bitmap_of_its_own_if_that_copies_little():
    def task_with(own_objects):
        base, table = sized("base", 1000, "base"), State().repositories
        for n, packs in enumerate([(base,), (base, sized("own", own_objects))]):
            table.commit(Change(None, Repository(n, "a", "sha1", "private", b"", packs=packs, family="f")))
        return Layers.of(table, table.records[1]).for_bitmap()

    assert task_with(3000) is None
    assert [each.name for each in task_with(4000).packs] == ["base", "own"]
