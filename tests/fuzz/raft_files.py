"""The Raft journal and the snapshot file."""

import struct
from functools import cache
from random import Random

import msgspec

from millpond.cluster.raft import journal, snapshot_file
from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import JournalRecord, LogEntry, Snapshot
from tests.fuzz.target import Target

MARKER = b"markmark"
_HARM = struct.Struct(">BHB")
_BETWEEN_RECORDS = b"<next>"


def _history(random):
    """Writes, each with the log that it leaves. Some replace the end of the log, as a new leader's do."""
    base, log = random.randrange(5), []
    for term in range(1, random.randint(2, 7)):
        kept = random.randint(max(len(log) - 2, 0), len(log))
        added = [
            LogEntry(term, random.choice([None, random.randbytes(9)])) for _ in range(random.randrange(4))
        ]
        log, vote = log[:kept] + added, random.choice([None, "node"])
        yield (
            JournalRecord(term, vote, base, base + kept, 0, added),
            JournalRecord(term, vote, base, base, 0, log),
        )


@cache
def _written(number):
    """A journal, the log and the file's length after each write, and how much the last one found synced."""
    random, data, states, synced, proven = Random(number), journal.header(MARKER), [], 0, 0
    for record, state in _history(random):
        data, proven = data + journal.frame(MARKER, synced, record), synced
        states.append((state, len(data)))
        if not synced or random.random() < 0.6:
            synced = len(data)
    return data, states, proven


def _harmed(data, script):
    """Each four bytes of the script flip bits, zero a stretch, cut the end off, or append old bytes."""
    data = bytearray(data)
    for kind, place, amount in _HARM.iter_unpack(script[: len(script) // _HARM.size * _HARM.size]):
        at = place % (len(data) + 1)
        stretch = data[at : at + amount]
        match kind % 4:
            case 0:
                data[at : at + 1] = bytes(byte ^ amount for byte in data[at : at + 1])
            case 1:
                data[at : at + amount] = bytes(len(stretch))
            case 2:
                del data[at:]
            case 3:
                # With another marker, as blocks of an earlier journal have.
                data += stretch.replace(MARKER[:1], b"?")
    return bytes(data)


def some_harm(random):
    """The first byte chooses the file, and the rest is what happens to it: here, an append of junk."""
    return random.randbytes(1) + _HARM.pack(3, random.randrange(400), random.randrange(100))


def check_damaged_journal(data):
    """It is refused, or gives the log as of its last intact write. What is known synced is never dropped."""
    written, states, proven = _written(data[:1])
    harmed = _harmed(written, data[1:])
    intact = [(state, end) for state, end in states if harmed[:end] == written[:end]]
    try:
        found = journal.replay(harmed)
    except DamagedLog:
        assert not intact or intact[-1][1] < proven, "a torn tail was taken for damage"
        return False
    state, end = intact[-1]
    assert found == state
    if len(states) > 1 and harmed[states[-2][1] : len(written)] == written[states[-2][1] :]:
        assert end >= proven, "a synced write was dropped in silence"
    return True


def some_records(random):
    return _BETWEEN_RECORDS.join(msgspec.msgpack.encode(record) for record, _ in _history(random))


def journal_of(payloads):
    return journal.header(MARKER) + b"".join(journal.frame(MARKER, 0, msgspec.Raw(each)) for each in payloads)


def check_journal_records(data):
    """Whatever its frames hold under a right checksum, only DamagedLog is raised."""
    try:
        found = journal.replay(journal_of(data.split(_BETWEEN_RECORDS)))
    except DamagedLog:
        return False
    assert journal.replay(journal.header(MARKER) + journal.frame(MARKER, 0, found)) == found
    return True


def a_snapshot_file(random):
    snapshot = Snapshot(random.getrandbits(64), random.randrange(9), random.randbytes(random.randrange(60)))
    return snapshot_file.header(snapshot) + snapshot.data


def check_snapshot_file(data):
    """Only the very bytes that were written are accepted."""
    size = snapshot_file.HEADER_BYTES
    written = Snapshot(len(data), 1, data)
    assert snapshot_file.parse(snapshot_file.header(written), data) == written
    try:
        snapshot = snapshot_file.parse(data[:size], data[size:])
    except DamagedLog:
        return False
    assert snapshot_file.header(snapshot) + snapshot.data == data
    return True


TARGETS = {
    "journal-damage": Target(some_harm, check_damaged_journal),
    "journal-records": Target(some_records, check_journal_records),
    "snapshot-file": Target(a_snapshot_file, check_snapshot_file),
}
