"""Sends snapshots in chunks, receives them, and schedules the disk jobs that save and load them."""

from collections import deque
from dataclasses import dataclass

from millpond.cluster.raft.log import Log, Snapshot
from millpond.cluster.raft.messages import Chunk, ChunkReceipt
from millpond.cluster.raft.settings import Limits


@dataclass(frozen=True)
class SaveSnapshot:
    index: int
    term: int
    chunks: list[bytes]


@dataclass(frozen=True)
class LoadSnapshot:
    pass


class Upload:
    """One snapshot on its way to one follower. `_received <= _sent`, and only a gap lowers either."""

    def __init__(self, snapshot: Snapshot, limits: Limits) -> None:
        self.snapshot = snapshot
        self._limits = limits
        self._attempt = 0
        self._sent = 0
        self._received = 0

    def chunks(self, term: int, probe: bool) -> list[Chunk]:
        chunks = []
        end = min(len(self.snapshot.data), self._received + self._limits.window_bytes)
        while self._sent < end:
            chunks.append(self._next(term, self._limits.message_bytes))
        if probe and not chunks:
            chunks.append(self._next(term, 0))
        return chunks

    def chunk_received(self, receipt: ChunkReceipt) -> None:
        if (receipt.index, receipt.attempt) != (self.snapshot.index, self._attempt):
            return
        if receipt.gap:
            self._attempt += 1
            self._sent = self._received = receipt.received
        else:
            self._received = max(self._received, receipt.received)
            self._sent = max(self._sent, self._received)

    def _next(self, term: int, size: int) -> Chunk:
        snapshot, offset = self.snapshot, self._sent
        data = snapshot.data[offset : offset + size]
        self._sent += len(data)
        return Chunk(term, self._attempt, snapshot.index, snapshot.term, len(snapshot.data), offset, data)


class Snapshots:
    """The snapshot being downloaded, and the queue of snapshots to save.

    There is one snapshot file, so one job runs at a time, and the file's index only rises.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._saves: deque[SaveSnapshot] = deque()
        self._running: SaveSnapshot | LoadSnapshot | None = None
        self.abandon_download()

    def abandon_download(self) -> None:
        self._download: SaveSnapshot | None = None
        self._received = 0
        self._complete = False

    def receive(self, chunk: Chunk) -> ChunkReceipt:
        if self._download is None or self._download.index != chunk.index:
            self.abandon_download()
            self._download = SaveSnapshot(chunk.index, chunk.index_term, [])
        if chunk.offset == self._received and not self._complete:
            self._download.chunks.append(chunk.data)
            self._received += len(chunk.data)
            if self._received == chunk.size:
                self._complete = True
                self.save(self._download)
        gap = chunk.offset > self._received
        return ChunkReceipt(chunk.term, chunk.attempt, chunk.index, self._received, gap)

    def save(self, save: SaveSnapshot) -> None:
        self._saves.append(save)

    def begin_job(self, wanted: bool) -> SaveSnapshot | LoadSnapshot | None:
        """The next job, if one can start. `wanted` says that a follower waits for the saved snapshot."""
        if self._download is not None and self._download.index <= self._log.commit:
            self.abandon_download()
        # The term is synced first. A snapshot that survived a crash without it could make this member
        # acknowledge an older leader's entries.
        if self._running is not None or not self._log.vote_synced:
            return None
        while self._saves and self._running is None:
            save = self._saves.popleft()
            if save.index > self._log.base_index:
                self._running = save
        if self._running is None and wanted:
            self._running = LoadSnapshot()
        return self._running

    def end_job(self) -> None:
        self._running = None
