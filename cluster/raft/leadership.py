"""The state that a member has only while it leads: followers, pending reads, and a leadership transfer."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from millpond.cluster.positions import LogPosition, Positions
from millpond.cluster.raft.follower_progress import FollowerProgress
from millpond.cluster.raft.log import Log, Snapshot
from millpond.cluster.raft.messages import (
    Accepted,
    Addressed,
    Alive,
    ChunkReceipt,
    Message,
    ReadIndex,
    ReadRequest,
    Rejected,
)
from millpond.cluster.raft.pysyncobj_adapter import PysyncobjAdapter
from millpond.cluster.raft.settings import Limits, Timing


@dataclass
class _Follower:
    progress: FollowerProgress
    heard_at: float
    round: int = 0
    """The latest heartbeat round that it has responded to."""
    accepted: int = 0
    """The highest index that it has ever acknowledged in this term."""


@dataclass(frozen=True)
class _Read:
    """A read that waits until a majority has responded to heartbeat `round`, and `index` is committed."""

    requester: str
    ticket: int
    index: int
    round: int


@dataclass
class _Transfer:
    """A leadership transfer, which is offered again from `offer_at` on and given up at `until`."""

    transferees: Sequence[str]
    until: float
    offer_at: float


class Leadership:
    """One term as leader. It is discarded when the member steps down.

    A read index is given out only after a majority has confirmed this leader since the read began. The lead
    is offered only when the whole log is committed.
    """

    def __init__(
        self,
        adapter: PysyncobjAdapter,
        log: Log,
        others: Sequence[str],
        timing: Timing,
        limits: Limits,
        now: float,
    ) -> None:
        self._adapter = adapter
        self._log = log
        self._timing = timing
        self._followers = {other: _Follower(FollowerProgress(log, limits), heard_at=now) for other in others}
        self._followers_needed = (len(others) + 1) // 2
        self._first_index = log.last_index
        """The index of the empty entry with which this leader opened its term."""
        self._round = 0
        """The number of the latest heartbeat round. It only rises."""
        self._heartbeat_at = now if others else math.inf
        self._index_at_heartbeat = 0
        self._reads: list[_Read] = []
        self._transfer: _Transfer | None = None

    @property
    def due(self) -> float:
        return min(self._heartbeat_at, self._transfer.until) if self._transfer else self._heartbeat_at

    @property
    def is_transferring(self) -> bool:
        return self._transfer is not None

    def positions(self) -> Positions:
        log = self._log
        matched = {peer: min(follower.accepted, log.commit) for peer, follower in self._followers.items()}
        return {peer: LogPosition(log.term_at(n), n) for peer, n in matched.items() if n >= log.base_index}

    def transfer_leadership(self, transferees: Sequence[str], now: float) -> None:
        self._transfer = _Transfer(transferees, now + self._timing.transfer_timeout, now)

    def has_quorum(self, now: float) -> bool:
        present = sum(self._is_present(follower, now) for follower in self._followers.values())
        return present >= self._followers_needed

    def link_changed(self, peer: str, now: float) -> None:
        self._followers[peer].progress.interrupt()
        # The peer may return with an older disk, so it must acknowledge its entries again.
        self._adapter.forget_accepted(peer, self._log.commit)
        self._heartbeat_at = now

    def heartbeat_now(self, now: float) -> None:
        self._heartbeat_at = now

    def receive(self, sender: str, message: Message, now: float) -> None:
        follower = self._followers[sender]
        follower.heard_at = now
        match message:
            case Accepted() if message.index > self._log.last_index:
                # The follower has compacted entries that this log has lost, and wrongly assumes a match.
                pass
            case Accepted():
                follower.accepted = max(follower.accepted, message.index)
                follower.progress.accepted(message.index)
                self._adapter.count_accepted(sender, message.index)
            case Rejected():
                if follower.progress.rejected(message):
                    self._adapter.forget_accepted(sender, message.next_index - 1)
            case ChunkReceipt():
                follower.progress.chunk_received(message)
            case Alive():
                follower.round = max(follower.round, message.round)
            case ReadRequest():
                self.read(sender, message.ticket)

    def read(self, requester: str, ticket: int) -> None:
        # Until its own first entry commits, a leader does not know how far earlier terms got.
        index = max(self._log.commit, self._first_index)
        self._reads.append(_Read(requester, ticket, index, self._round + 1))

    def awaiting_snapshot(self, connected: Collection[str], now: float) -> list[FollowerProgress]:
        return [
            follower.progress
            for peer, follower in self._followers.items()
            if follower.progress.needs_snapshot and peer in connected and self._is_present(follower, now)
        ]

    def snapshot_loaded(self, snapshot: Snapshot, connected: Collection[str], now: float) -> None:
        for progress in self.awaiting_snapshot(connected, now):
            progress.upload(snapshot)

    def step(self, connected: Collection[str], now: float) -> list[Addressed]:
        if self._log.commit < self._log.synced_index:
            self._adapter.advance_commit()
        responses = self._confirmed_reads()
        is_heartbeat = now >= self._heartbeat_at
        if is_heartbeat:
            self._heartbeat_at = self._next_heartbeat(now)
            self._index_at_heartbeat = self._log.last_index
        elif self._followers and not self.is_quiet:
            self._heartbeat_at = min(self._heartbeat_at, now + self._timing.heartbeat)
        new_round = is_heartbeat or any(read.round > self._round for read in self._reads)
        if new_round:
            self._round += 1
        messages: list[Addressed] = []
        for peer, follower in self._followers.items():
            if peer not in connected:
                continue
            progress = follower.progress
            if is_heartbeat and not self._is_present(follower, now):
                progress.interrupt()
            messages += [(peer, message) for message in progress.messages_to_send(is_heartbeat)]
            if new_round or progress.has_unsent_commit:
                messages.append((peer, progress.heartbeat(self._round if new_round else 0)))
        return messages + responses + self._offer_leadership(connected, now)

    @property
    def is_quiet(self) -> bool:
        last = self._log.last_index
        return (
            last == self._index_at_heartbeat
            and not (self._reads or self._transfer)
            and all(follower.accepted == last for follower in self._followers.values())
        )

    def _next_heartbeat(self, now: float) -> float:
        """A node's quiet groups all use the same moments, so that their heartbeats share a frame."""
        if not self.is_quiet or any(each.round < self._round for each in self._followers.values()):
            return now + self._timing.heartbeat
        interval = self._timing.quiet_heartbeat
        return max((now // interval + 1) * interval, now + self._timing.heartbeat / 2)

    def _is_present(self, follower: _Follower, now: float) -> bool:
        return now - follower.heard_at < max(self._timing.quorum_timeout, self._timing.election_timeout)

    def _confirmed_reads(self) -> list[Addressed]:
        responses: list[Addressed] = []
        waiting = []
        for read in self._reads:
            # The follower that asked counts too: its request, sent after its read began, has this term.
            confirmations = sum(
                follower.round >= read.round or peer == read.requester
                for peer, follower in self._followers.items()
            )
            if confirmations >= self._followers_needed and read.index <= self._log.commit:
                responses.append((read.requester, ReadIndex(self._log.term, read.ticket, read.index)))
            else:
                waiting.append(read)
        self._reads = waiting
        return responses

    def _offer_leadership(self, connected: Collection[str], now: float) -> list[Addressed]:
        transfer = self._transfer
        if transfer is None or now >= transfer.until:
            self._transfer = None
            return []
        if now < transfer.offer_at or self._log.commit < self._log.last_index:
            return []
        for transferee in sorted(
            transfer.transferees, key=lambda transferee: -self._followers[transferee].heard_at
        ):
            if transferee in connected and (offer := self._adapter.transfer_to(transferee)):
                transfer.offer_at = now + self._timing.heartbeat
                return [(transferee, offer)]
        return []
