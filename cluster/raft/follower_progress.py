"""What a leader sends to one follower, paced by what that follower has acknowledged."""

from collections import deque

from millpond.cluster.raft.log import Log, LogEntry, Snapshot
from millpond.cluster.raft.messages import Append, ChunkReceipt, Heartbeat, Message, Rejected
from millpond.cluster.raft.settings import Limits
from millpond.cluster.raft.snapshots import Upload

# Counted for each entry on top of its command, so that many tiny entries fill the window too.
_ENTRY_OVERHEAD = 64


class FollowerProgress:
    """The leader's view of one follower's log, for one term.

    A follower is in one of two modes. While `_next` is above the log's base, it is sent entries, as far as
    the window allows. Otherwise the entries that it needs are compacted, and it is sent a snapshot.

    An entry is sent while the leader is still syncing it. A leader that loses it in a crash never leads in
    that term again, so no other entry can get its index and term.
    """

    def __init__(self, log: Log, limits: Limits) -> None:
        self._log = log
        self._limits = limits
        self._next = log.last_index
        """The index of the next entry to send. Earlier entries are acknowledged, in flight, or assumed to be
        there. Only a rejection lowers it."""
        self._attempt = 0
        """Raised by each rejection that is acted on. An `Append` carries it and its rejection repeats it, so
        a rejection with a lower value is stale."""
        self._unacknowledged: deque[tuple[int, int]] = deque()
        """The last index and the size of each `Append` in flight, oldest first. An empty probe is listed only
        if nothing else is in flight."""
        self._unacknowledged_bytes = 0
        """The sum of those sizes. It exceeds the window by less than one message."""
        self._commit_sent = 0
        """The commit index that the follower can take from the last message. Never above the leader's."""
        self._probe_due = True
        """A message may have been lost, so the next step sends one even if it has to be empty."""
        self._upload: Upload | None = None
        """The snapshot being sent. It is dropped on acceptance, on a rejection and on an interruption."""

    @property
    def needs_snapshot(self) -> bool:
        return self._next <= self._log.base_index and self._upload is None

    def upload(self, snapshot: Snapshot) -> None:
        self._upload = Upload(snapshot, self._limits)
        self._probe_due = True

    def interrupt(self) -> None:
        """Probe the follower again. It may be away for long, so do not keep a snapshot in memory for it."""
        self._upload = None
        self._probe_due = True

    def accepted(self, index: int) -> None:
        self._next = max(self._next, index + 1)
        while self._unacknowledged and self._unacknowledged[0][0] <= index:
            self._unacknowledged_bytes -= self._unacknowledged.popleft()[1]
        if self._upload is not None and index >= self._upload.snapshot.index:
            self._upload = None

    def rejected(self, rejection: Rejected) -> bool:
        """Go back to the index that the follower asks for. False if the rejection is stale."""
        # After one lost message, all those behind it are rejected. One resend is enough for them all.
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
        while self._next <= log.last_index and self._unacknowledged_bytes < self._limits.window_bytes:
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
        """The commit index, limited to the entries that have been sent. 0 while a snapshot is needed."""
        return min(self._log.commit, self._next - 1) if self._next > self._log.base_index else 0

    def _batch(self) -> tuple[list[LogEntry], int]:
        entries: list[LogEntry] = []
        size = 0
        for index in range(self._next, self._log.last_index + 1):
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
