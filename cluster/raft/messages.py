"""The messages between members. Fields are positional on the wire, so a change needs a new wire version."""

import msgspec

from millpond.cluster.raft.log import LogEntry


class _Message(msgspec.Struct, frozen=True, array_like=True):
    term: int
    """The sender's current term."""


class StaleTerm(_Message, frozen=True, tag=1):
    """The response to a message from an earlier term."""


class PreVoteRequest(_Message, frozen=True, tag=2):
    last_index: int
    last_term: int


class PreVote(_Message, frozen=True, tag=3):
    pass


class VoteRequest(_Message, frozen=True, tag=4):
    last_index: int
    last_term: int


class Vote(_Message, frozen=True, tag=5):
    pass


class Append(_Message, frozen=True, tag=6):
    """Raft's AppendEntries. A `Rejected` repeats its `attempt`."""

    attempt: int
    prev_index: int
    prev_term: int
    entries: list[LogEntry]
    commit: int


class Accepted(_Message, frozen=True, tag=7):
    """The sender's disk matches the leader's log up to `index`."""

    index: int


class Rejected(_Message, frozen=True, tag=8):
    """The `Append` did not fit the sender's log. The leader should continue from `next_index`."""

    attempt: int
    next_index: int


class Heartbeat(_Message, frozen=True, tag=9):
    """Carries the commit index. Round 0 does only that, and other rounds get an `Alive` in response."""

    round: int
    commit: int
    commit_term: int


class Alive(_Message, frozen=True, tag=10):
    """The response to a heartbeat. It confirms the leader for the reads of that round."""

    round: int


class Chunk(_Message, frozen=True, tag=11):
    """Part of the snapshot at `index`, which has `size` bytes in all."""

    attempt: int
    index: int
    index_term: int
    size: int
    offset: int
    data: bytes


class ChunkReceipt(_Message, frozen=True, tag=12):
    """How many bytes have been received. With `gap`, the leader must send again from there."""

    attempt: int
    index: int
    received: int
    gap: bool


class ReadRequest(_Message, frozen=True, tag=13):
    """A follower asks for the index that its read barrier must wait for."""

    ticket: int


class ReadIndex(_Message, frozen=True, tag=14):
    ticket: int
    index: int


class TimeoutNow(_Message, frozen=True, tag=15):
    """Tells the transferee of a leadership transfer to campaign at once."""


Message = (
    StaleTerm
    | PreVoteRequest
    | PreVote
    | VoteRequest
    | Vote
    | Append
    | Accepted
    | Rejected
    | Heartbeat
    | Alive
    | Chunk
    | ChunkReceipt
    | ReadRequest
    | ReadIndex
    | TimeoutNow
)
Addressed = tuple[str, Message]
