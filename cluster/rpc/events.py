"""What routers ask nodes about events."""

from typing import NamedTuple

from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import GitRequest, Message, SetMessage
from millpond.cluster.state.entries import RefUpdate
from millpond.cluster.state.records import EventPosition

START_AGAIN = "Take `cursor=latest`, and then list the refs"


class Cursor(NamedTuple):
    """An event of one repository."""

    position: EventPosition
    incarnation: int
    """That of the last revival before it, or 0."""


class EventsRequest(Message, frozen=True):
    route: GitRequest
    after: Cursor | None
    """None begins with the oldest that is kept."""
    limit: int
    wait: float = 0
    """Seconds for which to wait while there is none."""
    skip_gap: bool = False
    """If the feed does not go on from `after`, go on from the nearest event from which it does."""


class Batch(Message, frozen=True):
    """Events of one generation."""

    first: Cursor
    at: int
    actor: str
    options: tuple[bytes, ...]
    updates: list[RefUpdate]


class Events(Message, frozen=True):
    batches: list[Batch]
    reached: Cursor
    end: Cursor
    """Of the whole feed."""


class WatchRequest(SetMessage, frozen=True):
    since: int
    """A log index."""


class ChangedFeeds(Message, frozen=True):
    """It is not linearizable, but a later answer has whatever this one lacks."""

    index: int
    repository_ids: list[int]


EVENTS = Call("/v1/events", EventsRequest, Events)
WATCH = Call("/v1/events/news", WatchRequest, ChangedFeeds)
