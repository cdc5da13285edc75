"""The calls by which a router keeps copies of the responses in a node's pack cache.

A router that has a cache names itself in each fetch. The node admits and checks that fetch like any other. If
it then finds the response in its own cache, it may send an *offer* in a header, and no body yet. The router
sends its client as much of the response as it has a copy of, and then resumes the fetch from that offset. An
older node never makes an offer, and an older router never gets one.
"""

from typing import NamedTuple, Self

from millpond.cluster.rpc.calls import Call, Stream
from millpond.cluster.rpc.messages import Message, Nothing

OFFER_HEADER = "Millpond-Offer"
SMALLEST_COPY = 1024 * 1024
"""Relaying a smaller response costs less than the calls for a copy."""
CHECK_INTERVAL = 1.0
CHECK_TIMEOUT = 5.0


class Offer(NamedTuple):
    """Permission to send one response to one client."""

    id: str
    response_id: str
    """Random, and made for one run of git. So it stands for the same bytes for ever."""
    size: int
    """Of the response so far."""
    is_final: bool = False
    """Git has ended, so the response will not grow."""

    @property
    def header(self) -> str:
        return f"{self.id} {self.response_id} {self.size} {self.is_final:d}"

    @classmethod
    def parse(cls, header: str) -> Self:
        offer_id, response_id, size, *more = header.split()
        return cls(offer_id, response_id, int(size), more[:1] == ["1"])


class CopyResponse(Message, frozen=True):
    """Asks for the response from its start. It breaks off if the node does not keep all of it."""

    offer_id: str


class Resume(Message, frozen=True):
    """Has the node send the rest of the response, as the body of the fetch that got the offer."""

    offer_id: str
    offset: int


class CheckCopies(Message, frozen=True):
    """Sent every CHECK_INTERVAL, while a router has copies or open offers from this node."""

    router: str
    kept: tuple[str, ...]
    dropped: tuple[str, ...]
    """The responses whose copies it has dropped since its last check."""
    offsets: dict[str, int]
    """By open offer, how much the client has been sent."""


class OutdatedCopies(Message, frozen=True):
    response_ids: tuple[str, ...]
    """The node has dropped these, so the router must too."""


COPY = Stream("/v1/git/copies/read", CopyResponse)
RESUME = Call("/v1/git/copies/resume", Resume, Nothing)
CHECK = Call("/v1/git/copies/check", CheckCopies, OutdatedCopies)
