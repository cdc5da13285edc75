"""Whose word a router takes for what a storage set has committed."""

import pytest

from millpond.cluster.positions import LogPosition
from millpond.cluster.rpc.messages import NodeStatus, SetStatus, Storage, StorageSet
from millpond.router.fleet.positions import LogPositions

A, B, C = STORAGES = tuple(Storage(name, name, f"http://{name}") for name in "abc")
SERVED, AHEAD = {"a": LogPosition(4, 6), "b": LogPosition(4, 6)}, {"c": LogPosition(4, 7)}


def poll(positions, storage, leader, reported):
    report = SetStatus(StorageSet(1, STORAGES), 4, leader, None, 1, 0, positions=reported)
    positions.note_status(NodeStatus(storage, (report,), 0, 0))


@pytest.mark.parametrize("follows", [None, "a"])
def test_a_member_that_returns_cannot_contradict_a_leader_through_the_router(follows):
    positions = LogPositions(database=None)
    poll(positions, A, "a", SERVED)
    poll(positions, C, follows, AHEAD)
    assert positions.of([1]) == {1: SERVED}

    positions.note_gone("a")
    poll(positions, C, follows, AHEAD)
    assert positions.of([1]) == {1: SERVED | AHEAD}


def test_followers_speak_for_themselves_beside_a_leader_of_the_first_release():
    positions = LogPositions(database=None)
    poll(positions, A, "a", {})
    poll(positions, C, "a", AHEAD)
    assert positions.of([1]) == {1: AHEAD}
