"""Inputs that once broke a promise."""

import msgspec
import pytest

from millpond.cluster.errors import TooLarge
from millpond.cluster.raft import journal
from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import JournalRecord, LogEntry
from tests.fuzz.git_protocol import read_fetch
from tests.fuzz.raft_files import MARKER, journal_of
from tests.fuzz.targets import TARGETS

NESTED = b"\x91" * 100_000
EMPTY = msgspec.msgpack.encode(JournalRecord(1, None, 0, 0, 0, []))


@pytest.mark.parametrize("damaged", [b"maXkmark", bytes(len(MARKER))])
def test_the_same_damage_to_a_journals_first_two_markers_does_not_hide_its_later_writes(damaged):
    written = journal_of(
        [EMPTY, msgspec.msgpack.encode(JournalRecord(1, None, 0, 0, 0, [LogEntry(1, b"push")]))]
    )
    with pytest.raises(DamagedLog):
        journal.replay(written.replace(MARKER, damaged, 2))


@pytest.mark.parametrize(
    "payload",
    [b"", b"\x96\x01\x03\x00\x00\x00\x90", b"\x97" + EMPTY[1:] + NESTED],
    ids=["empty", "wrong type", "deeply nested"],
)
def test_a_journal_record_of_the_wrong_shape_is_damage(payload):
    with pytest.raises(DamagedLog, match="malformed"):
        journal.replay(journal_of([EMPTY, payload]))


async def test_a_fetch_request_that_arrives_in_one_piece_is_held_to_the_limit():
    assert await read_fetch([b"0000" * 300], v2=False, limit=1024) is TooLarge


@pytest.mark.parametrize(
    ("name", "opening"),
    [
        ("rpc-request", b"\x01\x81\xa1x"),
        ("raft-frame", b"\x91\x92\x01\x93\x01\x01"),
        ("entry", b"\x01\x81\xa7command\x81\xa1x"),
    ],
)
def test_a_deeply_nested_message_is_refused_as_malformed(name, opening):
    assert not TARGETS[name].check(opening + NESTED)
