"""The calls by which routers read events from nodes."""

from typing import NamedTuple

from millpond.cluster.git.push import RefCommand
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.messages import GitRequest, Message, SetMessage
from millpond.cluster.state.entries import RefUpdate
from millpond.cluster.state.records import EventPosition

START_AGAIN = "Take `cursor=latest`, and then list the refs"


class Cursor(NamedTuple):
    """Identifies one event of a repository."""

    position: EventPosition
    incarnation: int
    """The incarnation that the last revival before the event began, or 0."""


class EventsRequest(Message, frozen=True):
    route: GitRequest
    after: Cursor | None
    """None begins with the oldest event that is kept."""
    limit: int
    wait: float = 0
    """How many seconds to wait if there is no event yet."""
    skip_gap: bool = False
    """If the feed cannot continue from `after` without a gap, continue from the nearest event that can."""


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
    """The end of the whole feed."""


class AtTime(Message, frozen=True, tag=True):
    at: int
    created_at: int
    """When the catalog first had the repository."""


class AtEvent(Message, frozen=True, tag=True):
    """The events of one generation are undone together, or not at all."""

    cursor: Cursor
    is_undone: bool


class RewindRequest(Message, frozen=True):
    """Asks what a rewind would change. It changes nothing."""

    route: GitRequest
    to: AtTime | AtEvent
    patterns: tuple[str, ...] | None
    unchanged_since: Cursor | None


class RewindPlan(Message, frozen=True):
    commands: list[RefCommand]
    protected: list[bytes]
    """Those of the refs that are protected, and would be moved or deleted."""
    end: Cursor


class WatchRequest(SetMessage, frozen=True):
    """Asks which repositories have had events since a point in the log."""

    since: int
    """A log index."""


class ChangedFeeds(Message, frozen=True):
    """Not linearizable, but a later response has whatever this one lacks."""

    index: int
    repository_ids: list[int]


EVENTS = Call("/v1/events", EventsRequest, Events)
WATCH = Call("/v1/events/news", WatchRequest, ChangedFeeds)
PLAN_REWIND = Call("/v1/events/rewind", RewindRequest, RewindPlan)
