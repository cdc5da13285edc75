"""The housekeeping policy alone."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from millpond.cluster.state.records import File, Membership, Pack, Repository
from millpond.node.housekeeping.policy import HousekeepingPolicy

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
