"""One member's log, term and vote in memory, and how much of them the disk is known to hold."""

from dataclasses import dataclass

import msgspec


class Diverged(RuntimeError):
    """This member has committed entries that its set has lost. Only disks that go back in time cause it."""


class LogEntry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    term: int
    command: bytes | None
    """None in the entry with which a leader opens its term."""

    @property
    def size(self) -> int:
        return len(self.command or b"")


class JournalRecord(msgspec.Struct, frozen=True, array_like=True):
    """One journal write. Its entries replace whatever follows `prev_index`."""

    term: int
    vote: str | None
    commit: int
    prev_index: int
    prev_term: int
    entries: list[LogEntry]


@dataclass(frozen=True)
class Snapshot:
    """The machine's encoded state just after the entry at `index`."""

    index: int
    term: int
    data: bytes


@dataclass(frozen=True)
class WriteJournal:
    """A disk job: append the record to the journal or, with `rewrite`, replace the journal with it."""

    record: JournalRecord
    sync: bool
    rewrite: bool


class Log:
    """The entries after `base_index`. Those up to it have been replaced by a snapshot.

    `base_index <= synced_index <= last_index`. A committed entry is never replaced: an attempt raises
    `Diverged`. The `_written` fields include the journal write that is under way, and the `synced` fields
    only those that have ended.
    """

    def __init__(self, stored: JournalRecord) -> None:
        self.term = stored.term
        self.vote = stored.vote
        self.commit = stored.commit
        self.base_index = stored.prev_index
        self.base_term = stored.prev_term
        self._entries = list(stored.entries)
        self.command_bytes = sum(entry.size for entry in self._entries)
        self.synced_index = self._written_index = self.last_index
        self.synced_base = self._written_base = self.base_index
        self._synced_vote = self._written_vote = (self.term, self.vote)
        self._written_commit = self.commit

    @property
    def last_index(self) -> int:
        return self.base_index + len(self._entries)

    @property
    def last_term(self) -> int:
        return self.term_at(self.last_index)

    @property
    def vote_synced(self) -> bool:
        return self._synced_vote == (self.term, self.vote)

    @property
    def needs_sync(self) -> bool:
        written = (self._written_index, self._written_base, self._written_vote)
        return written != (self.last_index, self.base_index, (self.term, self.vote))

    @property
    def needs_hint(self) -> bool:
        """Whether the journal's commit index is behind. A write of only that is a hint, and is not synced."""
        return self._written_commit < self.commit

    def entry(self, index: int) -> LogEntry:
        if index <= self.base_index:
            raise IndexError(f"entry {index} has been compacted")
        return self._entries[index - self.base_index - 1]

    def term_at(self, index: int) -> int:
        return self.base_term if index == self.base_index else self.entry(index).term

    def holds(self, index: int, term: int) -> bool:
        return self.base_index <= index <= self.last_index and self.term_at(index) == term

    def may_hold(self, index: int, term: int) -> bool:
        """Of a compacted entry, all that is known is that its term is no later than the snapshot's."""
        return term <= self.base_term if index < self.base_index else self.holds(index, term)

    def check_agrees(self, index: int, term: int) -> None:
        """Raise `Diverged` if this entry of the leader's contradicts one that is committed here."""
        if index <= self.commit and not self.may_hold(index, term):
            raise Diverged(f"the leader's log contradicts committed entry {index}")

    def put(self, index: int, entry: LogEntry) -> None:
        if self.holds(index, entry.term):
            return
        if index <= self.last_index:
            self._truncate(index)
        self._entries.append(entry)
        self.command_bytes += entry.size

    def _truncate(self, index: int) -> None:
        if index <= self.commit:
            raise Diverged(f"the leader's log contradicts committed entry {index}")
        kept = index - self.base_index - 1
        self.command_bytes -= sum(entry.size for entry in self._entries[kept:])
        del self._entries[kept:]
        self._written_index = min(self._written_index, index - 1)
        self.synced_index = min(self.synced_index, index - 1)

    def start_after(self, index: int, term: int) -> None:
        """Line the log up with a snapshot that is on disk."""
        if self.holds(index, term):
            # Later entries may have been acknowledged, so they stay.
            del self._entries[: index - self.base_index]
            self._written_index = max(self._written_index, index)
            self.synced_index = max(self.synced_index, index)
        else:
            self._entries.clear()
            self._written_index = self.synced_index = index
        self.base_index, self.base_term = index, term
        self.commit = max(self.commit, index)
        self.command_bytes = sum(entry.size for entry in self._entries)

    def record_after(self, index: int) -> JournalRecord:
        entries = self._entries[index - self.base_index :]
        return JournalRecord(self.term, self.vote, self.commit, index, self.term_at(index), entries)

    def begin_write(self) -> WriteJournal:
        """The write of all that has changed. The next write may begin only after `end_write`."""
        rewrite = self._written_base != self.base_index
        record = self.record_after(self.base_index if rewrite else self._written_index)
        write = WriteJournal(record, self.needs_sync, rewrite)
        self._written_index, self._written_base = self.last_index, self.base_index
        self._written_vote, self._written_commit = (self.term, self.vote), self.commit
        return write

    def end_write(self) -> None:
        self.synced_index, self.synced_base = self._written_index, self._written_base
        self._synced_vote = self._written_vote
