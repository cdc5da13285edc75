"""What members say to each other. Fields are positional on the wire: a change needs a new wire version."""

import msgspec

from millpond.cluster.raft.log import LogEntry


class _Message(msgspec.Struct, frozen=True, array_like=True):
    term: int
    """The sender's current term."""


class StaleTerm(_Message, frozen=True, tag=1):
    """The answer to a message from an earlier term."""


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
    attempt: int
    prev_index: int
    prev_term: int
    entries: list[LogEntry]
    commit: int


class Accepted(_Message, frozen=True, tag=7):
    """The sender's disk matches the leader's log up to `index`."""

    index: int


class Rejected(_Message, frozen=True, tag=8):
    attempt: int
    next_index: int


class Heartbeat(_Message, frozen=True, tag=9):
    """Names a committed entry. Round 0 only spreads that news, and gets no answer."""

    round: int
    commit: int
    commit_term: int


class Alive(_Message, frozen=True, tag=10):
    round: int


class Chunk(_Message, frozen=True, tag=11):
    attempt: int
    index: int
    index_term: int
    size: int
    offset: int
    data: bytes


class ChunkReceipt(_Message, frozen=True, tag=12):
    attempt: int
    index: int
    received: int
    gap: bool


class ReadRequest(_Message, frozen=True, tag=13):
    ticket: int


class ReadIndex(_Message, frozen=True, tag=14):
    ticket: int
    index: int


class TimeoutNow(_Message, frozen=True, tag=15):
    pass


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
