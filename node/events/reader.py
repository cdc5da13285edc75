"""Serves a repository's events, on the leader or a follower."""

import time
from collections.abc import Iterator
from itertools import groupby

from msgspec.structs import replace

from millpond.cluster.errors import CursorExpired, InvalidRequest
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.rpc.events import (
    START_AGAIN,
    Batch,
    ChangedFeeds,
    Cursor,
    Events,
    EventsRequest,
    WatchRequest,
)
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec, event_rules
from millpond.cluster.state.records import EventPosition, Feed
from millpond.node.context import SetContext
from millpond.node.events import segments

_RECHECK_EVERY = 2.0
"""A long poll checks its route again, since a member that is cut off or has moved it gets no more events."""
_SKIP_HIDDEN_FOR = 1.0
"""After so long a page comes back empty, with a cursor that is further on."""
_MAX_OPTION_BYTES = 1024 * 1024
"""The limit for one page, on which each event repeats the options of its push."""


class EventReader:
    """Long polls wait here, and pass the read barrier again each time they wake."""

    def __init__(self, context: SetContext) -> None:
        self._store = context.store
        self._group = context.group
        self._applier = context.applier
        self._suspects = context.suspects
        self._route_check = context.route_check

    async def events(self, request: EventsRequest) -> Events:
        deadline, route = time.monotonic() + request.wait, request.route
        stop_skipping_at = time.monotonic() + _SKIP_HIDDEN_FOR
        while True:
            version = await self._route_check.for_read(route)
            feed = version.record.feed
            after = _start(feed, request)
            if after < feed.end or (left := deadline - time.monotonic()) <= 0:
                hidden = () if route.is_admin_call else version.record.rules.hidden_refs
                try:
                    page = await blocking(self._page, feed, after, request.limit, hidden)
                except segments.UnreadableSegment:
                    raise self._suspects.report(version.record) from None
                is_all_hidden = hidden and request.limit and not page.batches and after < feed.end
                if not is_all_hidden or time.monotonic() > max(deadline, stop_skipping_at):
                    return page
                request = replace(request, after=page.reached)
                continue
            latest = self._applier.state.repositories.records.get(route.repository_id)
            if latest and latest.feed.end == after:
                await self._applier.notifier.wait(min(left, _RECHECK_EVERY), route.repository_id)

    async def watch(self, request: WatchRequest) -> ChangedFeeds:
        """The repositories that have events after a log index. It waits briefly if there are none."""
        await self._group.read_barrier()
        notifier = self._applier.notifier
        if notifier.index <= request.since:
            await notifier.wait(_RECHECK_EVERY)
        return ChangedFeeds(max(notifier.index, request.since), notifier.since(request.since))

    def _page(self, feed: Feed, after: EventPosition, limit: int, hidden: tuple[str, ...]) -> Events:
        batches, room = list[Batch](), _MAX_OPTION_BYTES
        for each in segments.batches_after(self._store, feed, after) if limit else ():
            generation, weight = each.end.generation, event_rules.options_size(each.options)
            skip = after.number if after.generation == generation else 0
            data = segments.transaction_of(self._store, each)
            updates = codec.decode_some_updates(data, skip, min(limit, room // (weight + 1) + 1))
            first = cursor_at(feed, EventPosition(generation, skip + 1))
            batch = Batch(first, each.at, each.actor, each.options, updates)
            batches += _without(hidden, feed, batch) if hidden else [batch]
            after = EventPosition(generation, skip + len(updates))
            limit, room = limit - len(updates), room - weight * len(updates)
            if after != each.end or limit <= 0 or room <= 0:
                break
        return Events(batches, cursor_at(feed, after), cursor_at(feed, feed.end))


def _without(hidden: tuple[str, ...], feed: Feed, batch: Batch) -> Iterator[Batch]:
    """The runs of other events, since each event keeps its number."""
    generation, number = batch.first.position
    for is_hidden, run in groupby(batch.updates, lambda update: matches(hidden, update.name)):
        updates = list(run)
        if not is_hidden:
            yield replace(batch, first=cursor_at(feed, EventPosition(generation, number)), updates=updates)
        number += len(updates)


def cursor_at(feed: Feed, position: EventPosition) -> Cursor:
    return Cursor(position, feed.incarnation_of(position))


def last_shared(feed: Feed, cursor: Cursor) -> EventPosition:
    """The cursor's own position, or an earlier one if a revival has undone its event."""
    revived_at = (each.after for each in feed.revivals if each.incarnation > cursor.incarnation)
    return min([cursor.position, *revived_at])


def _start(feed: Feed, request: EventsRequest) -> EventPosition:
    if request.after is None:
        return feed.expired
    asked, path = request.after.position, request.route.path
    shared = last_shared(feed, request.after)
    if request.skip_gap:
        return min(max(shared, feed.expired), feed.end)
    if shared < asked:
        raise CursorExpired(f"{path} was revived from a copy that lacked that cursor's event. {START_AGAIN}")
    if asked < feed.expired:
        raise CursorExpired(f"events of {path} after that cursor have expired. {START_AGAIN}")
    if asked > feed.end:
        raise InvalidRequest(f"that cursor is ahead of the events of {path}, so it is not of them")
    return asked
