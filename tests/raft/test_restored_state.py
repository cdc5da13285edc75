"""A member that starts from a snapshot decides as one that applied the whole log."""

from millpond.cluster.state.codec import decode_snapshot, encode_snapshot
from millpond.cluster.state.entries import CreateRepository, Entry, MoveStep
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import Move


def test_a_snapshot_keeps_a_move_that_was_aborted_before_its_repository_appeared():
    move = Move(epoch=2, repository_id=1, source_set=1, target_set=2)
    original = State()
    original.apply(1, Entry(0, 0, MoveStep(move, "abort")))
    restored = State(decode_snapshot(encode_snapshot(original.snapshot())))
    for state in (original, restored):
        state.apply(1, Entry(0, 0, CreateRepository(1, "a/b", "public", b"refs/heads/main", "sha1")))
        state.apply(1, Entry(0, 0, MoveStep(move, "freeze")))
        assert state.moves.phase(move) == "absent"
