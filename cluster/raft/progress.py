"""What a leader sends to one follower, paced by what that follower has acknowledged."""

from collections import deque

from millpond.cluster.raft.log import Log, LogEntry, Snapshot
from millpond.cluster.raft.messages import Append, ChunkReceipt, Heartbeat, Message, Rejected
from millpond.cluster.raft.settings import Limits
from millpond.cluster.raft.snapshots import Upload

# Charged on top of the commands, so that a flood of tiny ones fills the window too.
_ENTRY_OVERHEAD = 64


class FollowerProgress:
    def __init__(self, log: Log, limits: Limits) -> None:
        self._log = log
        self._limits = limits
        self._next = log.last_index
        self._attempt = 0
        self._unacknowledged: deque[tuple[int, int]] = deque()
        self._unacknowledged_bytes = 0
        self._commit_sent = 0
        self._probe_due = True
        self._upload: Upload | None = None

    @property
    def needs_snapshot(self) -> bool:
        return self._next <= self._log.base_index and self._upload is None

    def upload(self, snapshot: Snapshot) -> None:
        self._upload = Upload(snapshot, self._limits)
        self._probe_due = True

    def interrupt(self) -> None:
        """The follower may have missed anything, and may be away too long to keep a snapshot in memory."""
        self._upload = None
        self._probe_due = True

    def accepted(self, index: int) -> None:
        self._next = max(self._next, index + 1)
        while self._unacknowledged and self._unacknowledged[0][0] <= index:
            self._unacknowledged_bytes -= self._unacknowledged.popleft()[1]
        if self._upload is not None and index >= self._upload.snapshot.index:
            self._upload = None

    def rejected(self, rejection: Rejected) -> bool:
        """Whether it was news."""
        # One lost message gets all those behind it rejected, and one resend answers them all.
        if rejection.attempt != self._attempt:
            return False
        self._attempt += 1
        self._next = rejection.next_index
        self._unacknowledged.clear()
        self._unacknowledged_bytes = 0
        self.interrupt()
        return True

    def chunk_received(self, receipt: ChunkReceipt) -> None:
        if self._upload is not None:
            self._upload.chunk_received(receipt)

    def messages_to_send(self, is_heartbeat: bool) -> list[Message]:
        """Nothing is resent on a timer. An empty message finds out whether anything was lost."""
        log = self._log
        probe, self._probe_due = self._probe_due, False
        if self._next <= log.base_index:
            return [] if self._upload is None else [*self._upload.chunks(log.term, probe or is_heartbeat)]
        appends: list[Message] = []
        while self._next <= log.synced_index and self._unacknowledged_bytes < self._limits.window_bytes:
            appends.append(self._append(*self._batch()))
        if not appends and (probe or (is_heartbeat and self._unacknowledged)):
            appends.append(self._append([], 0))
        return appends

    @property
    def has_unsent_commit(self) -> bool:
        return self._commit_sent < self._commit_to_send

    def heartbeat(self, round: int) -> Heartbeat:
        commit = self._commit_sent = self._commit_to_send
        return Heartbeat(self._log.term, round, commit, self._log.term_at(commit) if commit else 0)

    @property
    def _commit_to_send(self) -> int:
        return min(self._log.commit, self._next - 1) if self._next > self._log.base_index else 0

    def _batch(self) -> tuple[list[LogEntry], int]:
        entries: list[LogEntry] = []
        size = 0
        for index in range(self._next, self._log.synced_index + 1):
            entry = self._log.entry(index)
            if entries and size + entry.size > self._limits.message_bytes:
                break
            entries.append(entry)
            size += entry.size + _ENTRY_OVERHEAD
        return entries, size

    def _append(self, entries: list[LogEntry], size: int) -> Append:
        log, prev_index = self._log, self._next - 1
        self._next += len(entries)
        if entries or not self._unacknowledged:
            self._unacknowledged.append((self._next - 1, size))
            self._unacknowledged_bytes += size
        self._commit_sent = self._commit_to_send
        return Append(log.term, self._attempt, prev_index, log.term_at(prev_index), entries, log.commit)
