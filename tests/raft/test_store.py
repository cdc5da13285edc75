from contextlib import suppress
from random import Random

import pytest

from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import JournalRecord, LogEntry, WriteJournal
from millpond.cluster.raft.snapshots import SaveSnapshot
from millpond.cluster.raft.store import Store
from tests.raft.fake_disk import FakeDisk, Killed


class Stored:
    def __init__(self, *commands):
        self.disk = FakeDisk()
        self.store = Store(self.disk, Random(0))
        self.store.initialize()
        self.log, _ = self.store.load()
        for command in commands:
            self.write(command)

    @property
    def journal(self):
        return self.disk.files["journal"].data

    def flush(self):
        self.store.run(self.log.begin_write())
        self.log.end_write()

    def write(self, command):
        self.log.put(self.log.last_index + 1, LogEntry(1, command))
        self.flush()

    def compact(self, index):
        self.store.run(SaveSnapshot(index, 1, [b"sta", b"te"]))
        self.log.start_after(index, 1)
        self.flush()

    def load_with(self, **files):
        disk = self.disk.after_power_cut()
        for name, data in files.items():
            disk.remove(name)
            if data is not None:
                disk.append(name, data)
        return load(disk)


def load(disk):
    log, snapshot = Store(disk, Random(1)).load()
    return snapshot and snapshot.data, [entry.command for entry in log.record_after(log.base_index).entries]


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 0x10]) + data[position + 1 :]


def test_a_last_write_torn_at_any_byte_is_dropped():
    stored = Stored(b"kept")
    whole = len(stored.journal)
    stored.write(b"torn")
    for end in range(whole, len(stored.journal)):
        for padding in (b"", bytes(100)):
            assert stored.load_with(journal=stored.journal[:end] + padding) == (None, [b"kept"])


def test_entries_written_after_a_torn_tail_are_kept():
    stored = Stored(b"kept", b"torn")
    stored.disk.files["journal"].data = stored.journal[:-1]
    stored.log, _ = stored.store.load()
    stored.write(b"later")
    assert stored.load_with() == (None, [b"kept", b"later"])


def test_damage_to_any_byte_before_the_last_write_is_refused():
    stored = Stored(b"first", b"second")
    synced = len(stored.journal)
    stored.write(b"last")
    for position in range(synced):
        with pytest.raises(DamagedLog):
            stored.load_with(journal=flipped(stored.journal, position))


def test_a_commit_hint_exposes_damage_to_the_entry_before_it():
    stored = Stored(b"committed")
    position = len(stored.journal) - 1
    stored.log.commit = 1
    stored.flush()
    with pytest.raises(DamagedLog, match="damaged at byte"):
        stored.load_with(journal=flipped(stored.journal, position))


def test_a_torn_hint_before_an_intact_unsynced_write_is_only_a_torn_tail():
    stored = Stored(b"committed")
    stored.log.commit = 1
    stored.flush()
    position = len(stored.journal) - 1
    stored.write(b"never acknowledged")
    assert stored.load_with(journal=flipped(stored.journal, position)) == (None, [b"committed"])


def test_a_torn_command_that_contains_a_journal_is_only_a_torn_tail():
    other = Stored()
    other.store = Store(other.disk, Random(99))
    other.store.load()
    for _ in range(10):
        other.write(b"filler")
    stored = Stored(b"kept", other.journal + b"end")
    assert stored.load_with(journal=stored.journal[:-1]) == (None, [b"kept"])


def test_a_record_that_leaves_a_gap_is_refused():
    stored = Stored(b"first")
    stored.store.run(WriteJournal(JournalRecord(1, None, 0, 5, 1, []), sync=True, rewrite=False))
    with pytest.raises(DamagedLog, match="does not follow"):
        stored.load_with()


def test_a_damaged_or_missing_snapshot_is_refused():
    stored = Stored(b"compacted", b"kept")
    stored.compact(1)
    snapshot = stored.disk.read("snapshot")
    for broken in (None, b"", snapshot[:-1], *(flipped(snapshot, at) for at in range(len(snapshot)))):
        with pytest.raises(DamagedLog, match="snapshot"):
            stored.load_with(snapshot=broken)


@pytest.mark.parametrize("name", ["journal", "snapshot"])
def test_a_later_format_is_named_and_refused(name):
    stored = Stored(b"compacted")
    stored.compact(1)
    data = stored.disk.read(name)
    with pytest.raises(DamagedLog, match=f"{name} has format 99"):
        stored.load_with(**{name: data[:8] + (99).to_bytes(4) + data[12:]})


def test_a_power_cut_anywhere_in_a_compaction_loses_nothing():
    outcomes = set()
    for operations in range(14):
        for seed in range(20):
            stored = Stored(b"compacted", b"kept")
            stored.disk.operations_left = operations
            with suppress(Killed):
                stored.compact(1)
            snapshot, commands = load(stored.disk.after_power_cut(Random(seed)))
            outcomes.add((snapshot, *commands))
    assert outcomes == {(None, b"compacted", b"kept"), (b"state", b"kept")}
