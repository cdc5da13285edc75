"""A member's journal and snapshot, written in an order that survives a crash. Every method blocks."""

from random import Random

from millpond.cluster.raft import journal, snapshot_file
from millpond.cluster.raft.disk import DamagedLog, Disk
from millpond.cluster.raft.log import JournalRecord, Log, Snapshot, WriteJournal
from millpond.cluster.raft.settings import MIB
from millpond.cluster.raft.snapshots import LoadSnapshot, SaveSnapshot

JOURNAL = "journal"
SNAPSHOT = "snapshot"

# One sync of a whole large snapshot would make the journal's syncs queue behind it.
_SYNC_EVERY = 8 * MIB

DiskJob = WriteJournal | SaveSnapshot | LoadSnapshot


class Store:
    """Carries out a member's disk jobs. One journal job and one snapshot job may run at the same time.

    A file is replaced only by renaming a complete and synced one over it.
    """

    def __init__(self, disk: Disk, random: Random) -> None:
        self._disk = disk
        self._random = random
        self._marker = b""
        self._size = 0
        self._synced = 0
        """How many of the journal's `_size` bytes are durable."""

    def initialize(self) -> None:
        # A snapshot with no journal is a lost log, which must not pass for a new one.
        if not self._disk.exists(JOURNAL) and not self._disk.exists(SNAPSHOT):
            self._rewrite(JournalRecord(term=0, vote=None, commit=0, prev_index=0, prev_term=0, entries=[]))

    def load(self) -> tuple[Log, Snapshot | None]:
        if not self._disk.exists(JOURNAL):
            raise DamagedLog("there is no journal")
        log = Log(journal.replay(self._disk.read(JOURNAL)))
        snapshot = self._read_snapshot() if self._disk.exists(SNAPSHOT) else None
        if log.base_index > (snapshot.index if snapshot else 0):
            raise DamagedLog(f"the snapshot of the entries up to {log.base_index} is missing")
        if snapshot is not None:
            log.start_after(snapshot.index, snapshot.term)
        # After a killed process, what was just read may be in the page cache only.
        self._disk.remove(_temporary_name(SNAPSHOT))
        self._disk.sync_directory()
        record = log.record_after(log.base_index)
        self._rewrite(record)
        return Log(record), snapshot

    def run(self, job: DiskJob) -> Snapshot | None:
        match job:
            case WriteJournal(rewrite=True):
                self._rewrite(job.record)
            case WriteJournal():
                self._append(job.record, job.sync)
            case SaveSnapshot():
                snapshot = Snapshot(job.index, job.term, b"".join(job.chunks))
                self._replace(SNAPSHOT, snapshot_file.header(snapshot), snapshot.data)
                return snapshot
            case LoadSnapshot():
                return self._read_snapshot()
        return None

    def _read_snapshot(self) -> Snapshot:
        size = snapshot_file.HEADER_BYTES
        return snapshot_file.parse(self._disk.read(SNAPSHOT, 0, size), self._disk.read(SNAPSHOT, size))

    def _append(self, record: JournalRecord, sync: bool) -> None:
        frame = journal.frame(self._marker, self._synced, record)
        self._disk.append(JOURNAL, frame)
        self._size += len(frame)
        if sync:
            self._disk.sync(JOURNAL)
            self._synced = self._size

    def _rewrite(self, record: JournalRecord) -> None:
        self._marker = self._random.randbytes(journal.MARKER_BYTES)
        header, frame = journal.header(self._marker), journal.frame(self._marker, 0, record)
        self._replace(JOURNAL, header, frame)
        self._size = self._synced = len(header) + len(frame)

    def _replace(self, name: str, header: bytes, body: bytes) -> None:
        temporary = _temporary_name(name)
        self._disk.remove(temporary)
        self._disk.append(temporary, header)
        for offset in range(0, len(body) or 1, _SYNC_EVERY):
            self._disk.append(temporary, memoryview(body)[offset : offset + _SYNC_EVERY])
            self._disk.sync(temporary)
        self._disk.rename(temporary, name)
        self._disk.sync_directory()


def _temporary_name(name: str) -> str:
    return f"{name}.new"
