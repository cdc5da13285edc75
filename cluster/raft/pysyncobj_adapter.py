"""A typed wrapper of pysyncobj. No other file imports the library or knows its private names.

The library counts votes, grants them, matches logs and moves the commit index. Its timers, its files, its
sending loop and everything that unpickles are switched off, for this instance only.
"""

import _socket
import math
import socket
from collections.abc import Sequence
from typing import Any

from pysyncobj import _RAFT_STATE, SyncObj, SyncObjConf
from pysyncobj.journal import Journal
from pysyncobj.node import Node
from pysyncobj.transport import Transport

from millpond.cluster.raft.log import Log, LogEntry
from millpond.cluster.raft.messages import (
    Accepted,
    Addressed,
    Append,
    Rejected,
    TimeoutNow,
    Vote,
    VoteRequest,
)

# Importing the library replaces this for the whole process, with one that works on Windows alone.
socket.inet_ntop = _socket.inet_ntop

_Row = tuple[None, int, int]
_NEVER = 1e15


class _Journal(Journal):  # type: ignore[misc]
    """Shows our log to the library as rows of (command, index, term). It never needs the command."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self.synced_only = False

    def __getitem__(self, position: int) -> _Row:
        if position != -1:
            raise IndexError("only the last row is found by position")
        index = self._log.synced_index if self.synced_only else self._log.last_index
        return (None, index, self._log.term_at(index))

    def row(self, index: int) -> list[_Row]:
        if self._log.base_index <= index <= self._log.last_index:
            return [(None, index, self._log.term_at(index))]
        return []

    def add(self, command: LogEntry | bytes, index: int, term: int) -> None:
        # The one command that the library makes up itself is a new leader's no-op.
        self._log.put(index, command if isinstance(command, LogEntry) else LogEntry(term, None))

    def setCurrentTerm(self, term: int, vote: str | None) -> None:
        self._log.term, self._log.vote = term, vote

    def setRaftCommitIndex(self, index: int) -> None:
        self._log.commit = index


class _Transport(Transport):  # type: ignore[misc]
    """Collects what the library sends, and sends nothing."""

    def __init__(self) -> None:
        super().__init__(None, None, None)
        self._sent: list[tuple[str, dict[str, Any]]] = []

    def send(self, node: Node, message: dict[str, Any]) -> bool:
        self._sent.append((node.id, message))
        return True

    def take(self) -> list[tuple[str, dict[str, Any]]]:
        sent, self._sent = self._sent, []
        # The library walks a set of nodes, whose order differs from one process to the next.
        return sorted(sent, key=lambda addressed: addressed[0])


class _NoSockets:
    def poll(self, timeout: float) -> None:
        """A tick ends with a poll, which would be a wasted system call."""


class _Library(SyncObj):  # type: ignore[misc]
    def _SyncObj__generateRaftTimeout(self) -> float:
        return math.inf

    def _SyncObj__getEntries(self, index: int, count: int | None = None) -> list[_Row]:
        # Shown the rows after a match, the library copies them all and then deletes them, conflict or not.
        journal: _Journal = self._SyncObj__raftLog
        return journal.row(index)

    def _SyncObj__sendAppendEntries(self) -> None:
        """It would send the whole backlog at once, and pickle a large entry. See `FollowerProgress`."""

    def _SyncObj__applyLogEntries(self) -> bool:
        """It would unpickle each command, and apply it before it is synced."""
        return False

    def _SyncObj__tryLogCompaction(self) -> None:
        """It would fork, pickle, and drop entries that are still needed."""


class PysyncobjAdapter:
    """The library, working directly on our `Log`. Every message passed in must be of the current term."""

    def __init__(self, me: str, others: Sequence[str], log: Log) -> None:
        self._log = log
        self._nodes = {other: Node(other) for other in others}
        self._voters: set[str] = set()
        self._journal = _Journal(log)
        self._transport = _Transport()
        conf = SyncObjConf(
            autoTick=False,
            dynamicMembershipChange=False,
            # Without batching, each instance opens a pipe that is never closed.
            appendEntriesUseBatch=True,
            appendEntriesPeriod=_NEVER,
            raftMinTimeout=4 * _NEVER,
            raftMaxTimeout=5 * _NEVER,
            connectionTimeout=math.inf,
            leaderFallbackTimeout=math.inf,
        )
        self._library = _Library(Node(me), self._nodes.values(), conf, transport=self._transport)
        self._library._poller = _NoSockets()
        self._library._SyncObj__raftLog = self._journal
        self._library._SyncObj__raftCurrentTerm = log.term
        self._library._SyncObj__votedForNodeId = log.vote
        for node in self._nodes.values():
            self._transport._onNodeConnected(node)

    @property
    def is_leader(self) -> bool:
        return bool(self._library._isLeader())

    @property
    def leader(self) -> str | None:
        node = self._library._getLeader()
        return None if node is None else str(node.id)

    def enter_term(self, term: int) -> None:
        self._library._SyncObj__setCurrentTerm(term, None)
        self.step_down()

    def step_down(self) -> None:
        self._library._SyncObj__setState(_RAFT_STATE.FOLLOWER)
        self.forget_leader()

    def forget_leader(self) -> None:
        self._library._SyncObj__raftLeader = None

    def campaign(self) -> list[Addressed]:
        self._voters.clear()
        self._library._SyncObj__raftElectionDeadline = -math.inf
        commit = self._log.commit
        self._tick()
        # In a set of one, the tick that wins the election also commits the no-op, which is not synced yet.
        self._log.commit = commit
        return [
            (peer, VoteRequest(sent["term"], sent["last_log_index"], sent["last_log_term"]))
            for peer, sent in self._transport.take()
        ]

    def consider(self, candidate: str, request: VoteRequest) -> Vote | None:
        self._deliver(
            candidate, "request_vote", last_log_index=request.last_index, last_log_term=request.last_term
        )
        return Vote(request.term) if self._transport.take() else None

    def count_vote(self, voter: str) -> None:
        # The library counts messages, not voters.
        if voter not in self._voters:
            self._voters.add(voter)
            self._deliver(voter, "response_vote")

    def follow(self, leader: str) -> None:
        # With no position to match, the library would believe any commit index.
        self._deliver(leader, "append_entries", commit_index=0)

    def append(self, leader: str, append: Append) -> Accepted | Rejected:
        log = self._log
        prev_index, prev_term, entries = append.prev_index, append.prev_term, append.entries
        log.check_agrees(prev_index, prev_term)
        if compacted := entries[: max(0, log.base_index - prev_index)]:
            log.check_agrees(prev_index + len(compacted), compacted[-1].term)
        if prev_index < log.base_index:
            # What was compacted was committed, so it matches. The library would report it missing.
            entries = entries[log.base_index - prev_index :]
            prev_index, prev_term = log.base_index, log.base_term
        self._deliver(
            leader,
            "append_entries",
            prevLogIdx=prev_index,
            prevLogTerm=prev_term,
            entries=[(entry, index, entry.term) for index, entry in enumerate(entries, prev_index + 1)],
            # Our entries beyond this message may be left over from another leader.
            commit_index=min(append.commit, prev_index + len(entries)),
        )
        [(_, reply)] = self._transport.take()
        next_index: int = reply["next_node_idx"]
        if reply["success"]:
            return Accepted(log.term, next_index - 1)
        if next_index <= log.last_index:
            # The library backs out of a conflict by one entry per round trip.
            next_index = min(next_index, log.commit + 1)
        return Rejected(log.term, append.attempt, next_index)

    def count_accepted(self, follower: str, index: int) -> None:
        self._deliver(follower, "next_node_idx", next_node_idx=index + 1, success=True, reset=False)

    def forget_accepted(self, follower: str, index: int) -> None:
        """Count the follower only up to `index`. The library never lowers what a follower has matched."""
        matched, node = self._library._SyncObj__raftMatchIndex, self._nodes[follower]
        matched[node] = min(matched[node], index)

    def advance_commit(self) -> None:
        # The library counts the leader towards a majority for every entry that it can see.
        self._journal.synced_only = True
        self._tick()
        self._journal.synced_only = False

    def transfer_to(self, follower: str) -> TimeoutNow | None:
        self._library.transferLeadership(self._nodes[follower])
        return TimeoutNow(self._log.term) if self._transport.take() else None

    def _deliver(self, sender: str, kind: str, **fields: object) -> None:
        # A snapshot moves the commit index without the library's knowledge.
        self._library._SyncObj__raftCommitIndex = self._log.commit
        message = {"type": kind, "term": self._log.term, **fields}
        self._transport._onMessageReceived(self._nodes[sender], message)

    def _tick(self) -> None:
        self._library._SyncObj__raftCommitIndex = self._log.commit
        self._library.doTick()
