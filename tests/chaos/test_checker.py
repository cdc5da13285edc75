"""The checker finds each fault that is planted in a history, and none in a sound one."""

from random import Random

import pytest

from tests.chaos import checker, lfs_checker
from tests.chaos.history import ABSENT, LFS_REF, MISSING, OK, REFUSED, RIGHT, UNKNOWN, WRONG, Operation


def push(start, end, outcome=OK, repository="app", saw=None, **changes):
    old, new = ({ref: change[side] for ref, change in changes.items()} for side in (0, 1))
    return Operation("push", repository, start, end, outcome, old, new, saw or {})


def read(start, end, repository="app", kind="read", **refs):
    return Operation(kind, repository, start, end, OK, saw=refs)


def final(**refs):
    return read(100, 101, kind="final", **refs)


def fork(start, end, outcome=OK):
    return Operation("fork", "copy", start, end, outcome, parent="app")


def has(start, end, repository, commit):
    return Operation("fetch_by_id", repository, start, end, OK, found={commit: True})


def fork_of_fork(start, end):
    return Operation("fork", "second", start, end, OK, parent="copy")


def upload(start, end, outcome=OK, repository="app", name="x"):
    return Operation("lfs_upload", repository, start, end, outcome, lfs=(name, 1))


def pointer(start, end, outcome=OK, name="x", parent=None, ref=LFS_REF):
    return Operation("push", "app", start, end, outcome, {ref: parent}, {ref: f"to {name}"}, lfs=(name, 1))


def download(start, end, got, repository="app"):
    return Operation("lfs_download", repository, start, end, OK, lfs=("x", 1), got=got)


def found(*history, public=()):
    opening = [Operation("create", "app", -4, -3, OK), push(-2, -1, a=(None, "a0"), b=(None, "b0"))]
    return {violation.kind for violation in checker.check([*opening, *history], public)}


A, B = ("a0", "a1"), ("b0", "b1")

SOUND = {
    "reads during a push see either value": [push(1, 9, a=A), read(2, 5, a="a1"), read(3, 4, a="a0")],
    "an unknown push never happens": [push(1, 2, UNKNOWN, a=A), final(a="a0")],
    "an unknown push happens late": [push(1, 2, UNKNOWN, a=A), read(3, 4, a="a0"), final(a="a1")],
    "an unknown push shows only in its successor": [
        push(1, 2, UNKNOWN, a=A),
        push(3, 4, a=("a1", "a2")),
        final(a="a2"),
    ],
    "the loser of a race names the winner": [
        push(1, 4, a=A),
        push(2, 3, REFUSED, saw={"a": "a1"}, a=("a0", "a2")),
    ],
    "a fork overlaps a push": [fork(1, 4), push(2, 3, a=A), read(5, 6, "copy", a="a0")],
    "an unknown fork happens late": [fork(1, 2, UNKNOWN), push(3, 4, a=A), read(5, 6, "copy", a="a1")],
    "a fork has what was pushed while it was made": [fork(1, 3), push(2, 4, a=A), has(5, 6, "copy", "a1")],
    "a fork of a fork has what both inherited": [fork(1, 2), fork_of_fork(3, 4), has(5, 6, "second", "a0")],
    "an upload with no pointer is dropped": [upload(1, 2), download(3, 4, ABSENT)],
    "so is one on a ref that is forced": [upload(1, 2), pointer(3, 4, ref="c"), download(5, 6, ABSENT)],
    "an unknown upload happens": [upload(1, 2, UNKNOWN), download(3, 4, RIGHT)],
    "a fork has its parent's object": [upload(1, 2), fork(3, 4), download(5, 6, RIGHT, "copy")],
    "a fork lacks its parent's later object": [
        fork(1, 2),
        upload(3, 4),
        pointer(5, 6),
        download(7, 8, ABSENT, "copy"),
    ],
    "an object goes with its repository": [
        upload(1, 2),
        pointer(3, 4),
        download(5, 8, ABSENT),
        Operation("delete", "app", 6, 7, OK),
    ],
    "an unknown delete happens": [
        Operation("delete", "app", 1, 2, UNKNOWN),
        Operation("read", "app", 3, 4, MISSING),
    ],
}

PLANTED = [
    (checker.LOST, [push(1, 2, a=A), final(a="a0")]),
    (checker.LOST, [push(1, 2, a=A), push(3, 4, a=("a0", "a2"))]),
    (checker.LOST, [push(1, 2, UNKNOWN, a=A), read(3, 4, a="a1"), final(a="a0")]),
    (checker.STALE, [push(1, 2, a=A), read(3, 4, a="a0"), final(a="a1")]),
    (checker.STALE, [push(1, 9, UNKNOWN, a=A), read(2, 3, a="a1"), read(4, 5, a="a0")]),
    (checker.STALE, [push(1, 2, a=A), push(3, 4, REFUSED, saw={"a": "a0"}, a=("a1", "a2"))]),
    (checker.STALE, [read(1, 2, a="a1"), push(3, 4, a=A)]),
    (checker.REFUSED_APPEARS, [push(1, 2, REFUSED, a=A), final(a="a1")]),
    (checker.REFUSED_APPEARS, [push(1, 2, REFUSED, a=A), push(3, 4, a=("a1", "a2"))]),
    (checker.REFUSED_APPEARS, [fork(1, 2, REFUSED), read(3, 4, "copy", a="a0")]),
    (checker.TORN, [push(1, 4, a=A, b=B), read(2, 3, a="a1", b="b0"), final(a="a1", b="b1")]),
    (checker.TORN, [push(1, 2, UNKNOWN, a=A, b=B), final(a="a1", b="b0")]),
    (checker.PHANTOM, [read(1, 2, a="other")]),
    (checker.BAD_FORK, [push(1, 2, a=A), fork(3, 4), read(5, 6, "copy", a="a0")]),
    (checker.BAD_FORK, [fork(1, 2), push(3, 4, a=A), read(5, 6, "copy", a="a1")]),
    (checker.BAD_FORK, [push(1, 4, a=A, b=B), fork(2, 3), read(5, 6, "copy", a="a1", b="b0")]),
    (checker.LEAK, [fork(1, 2), push(3, 4, a=A), has(5, 6, "copy", "a1")]),
    (checker.LEAK, [fork(1, 2), push(3, 4, a=A), fork_of_fork(5, 6), has(7, 8, "second", "a1")]),
    (checker.LEAK, [fork(1, 2), push(3, 4, repository="copy", a=A), has(5, 6, "app", "a1")]),
    (lfs_checker.LOST, [upload(1, 2), pointer(3, 4), download(5, 6, ABSENT)]),
    (lfs_checker.LOST, [upload(1, 2), pointer(3, 4), fork(5, 6), download(7, 8, ABSENT, "copy")]),
    (
        lfs_checker.LOST,
        [upload(1, 2), pointer(3, 4), fork(5, 6), fork_of_fork(7, 8), download(9, 10, ABSENT, "second")],
    ),
    (
        lfs_checker.LOST,
        [upload(1, 2), pointer(3, 4, UNKNOWN), read(5, 6, **{LFS_REF: "to x"}), download(7, 8, ABSENT)],
    ),
    (
        lfs_checker.LOST,
        [
            upload(1, 2),
            pointer(3, 4, UNKNOWN),
            pointer(5, 6, name="y", parent="to x"),
            download(7, 8, ABSENT),
        ],
    ),
    (lfs_checker.DAMAGED, [upload(1, 2), download(3, 4, WRONG)]),
    (lfs_checker.LEAK, [fork(1, 2), upload(3, 4), download(5, 6, RIGHT, "copy")]),
    (lfs_checker.LEAK, [upload(1, 2, REFUSED), download(3, 4, RIGHT)]),
    (
        lfs_checker.LEAK,
        [Operation("create", "other", 1, 2, OK), upload(3, 4), download(5, 6, RIGHT, "other")],
    ),
    (checker.VANISHED, [Operation("delete", "app", 1, 2, REFUSED), Operation("read", "app", 3, 4, MISSING)]),
    (checker.UNDEAD, [Operation("delete", "app", 1, 2, OK), read(3, 4, a="a0")]),
]


@pytest.mark.parametrize("story", SOUND)
def test_a_sound_history_passes(story):
    assert found(*SOUND[story]) == set()


@pytest.mark.parametrize(("fault", "history"), PLANTED)
def test_a_planted_fault_is_found(fault, history):
    assert found(*history) == {fault}


def test_one_stale_read_is_found_in_a_long_history_of_overlapping_operations():
    random, refs, history = Random(1), {"a": "a0", "b": "b0"}, []
    for moment in range(10, 10_000):
        start, end = moment - 5 * random.random(), moment + 5 * random.random()
        outcome = random.choice([OK, OK, REFUSED, UNKNOWN])
        changes = {ref: (refs[ref], f"{ref}{moment}") for ref in random.sample("ab", random.randint(1, 2))}
        history += [read(start, end, **refs), push(start, end, outcome, **changes)]
        if outcome == OK or (outcome == UNKNOWN and random.random() < 0.5):
            refs |= history[-1].new
    assert found(*history) == set()
    assert found(*history, read(5000, 5001, **history[9000].saw)) == {checker.STALE}


def test_a_fetch_may_fail_for_an_outage_or_a_racing_prune_but_never_for_bad_objects():
    def fetch(trouble):
        return Operation("read", "app", 1, 3, REFUSED, trouble=trouble)

    prune = Operation("prune", "app", 2, 4, OK)
    assert found(fetch("fatal: early EOF")) == found(fetch("upload-pack: not our ref a0"), prune) == set()
    assert found(fetch("upload-pack: not our ref a0")) == {checker.DAMAGED}
    assert found(fetch("remote did not send all necessary objects"), prune) == {checker.DAMAGED}


@pytest.mark.parametrize(("kind", "expected"), [("purge", 0), ("prune_pool", 0), ("prune", 1)])
def test_only_a_purge_or_a_pool_prune_may_take_a_tip_from_a_relatives_fetch(kind, expected):
    fetch = Operation("read", "app", 3, 5, REFUSED, trouble="upload-pack: not our ref a0")
    assert found(fork(1, 2), fetch, Operation(kind, "copy", 4, 6, OK)) == set([checker.DAMAGED] * expected)


def test_a_pool_passes_lfs_objects_down_to_a_fork_and_never_up():
    public = {"app", "copy"}
    assert found(fork(1, 2), upload(3, 4), download(5, 6, RIGHT, "copy"), public=public) == set()
    upwards = [fork(1, 2), upload(3, 4, repository="copy"), download(5, 6, RIGHT)]
    assert found(*upwards, public=public) == {lfs_checker.LEAK}


def test_an_id_belongs_to_one_holder():
    first = Operation("move", "app", 1, 2, UNKNOWN, ids={"job 7": "move at noon"})
    assert found(first, Operation("move", "app", 3, 4, OK, ids={"job 7": "move at noon"})) == set()
    assert found(first, Operation("move", "app", 3, 4, OK, ids={"job 7": "move at one"})) == {checker.REUSED}
