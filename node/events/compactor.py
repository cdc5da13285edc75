"""On the leader: flushes recent events from a record into segment files, and expires old ones."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.entries import FlushEvents
from millpond.cluster.state.event_rules import MAX_SEGMENT_EVENTS
from millpond.cluster.state.records import EventBatch, EventPosition, Feed, File, Repository, Segment
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.events import segments
from millpond.node.storage.files import FileStore

_MAX_LOOSE_BYTES = 32 * 1024
_LOOSE_FOR = 3600
_LARGEST_MERGE = 1024 * 1024
_ROTATION_EVERY, _ROTATION_STEP = 60.0, 2000
_PAUSE_AFTER_FAILURE = 1.0


@dataclass(frozen=True)
class FlushPlan:
    """What one flush does: it writes `batches` as a segment, in place of the last `merged` segments."""

    expired: EventPosition
    merged: int
    batches: list[EventBatch]


def is_due(feed: Feed, now: float) -> bool:
    return feed.loose_bytes >= _MAX_LOOSE_BYTES or any(now - each.at > _LOOSE_FOR for each in feed.loose[:1])


def expiry(feed: Feed, keep_since: float) -> EventPosition:
    """The last event that can expire without a file being read, so that a damaged segment expires too."""
    expired = feed.expired
    for at, end in chain(
        ((each.newest_at, each.end) for each in feed.segments), ((each.at, each.end) for each in feed.loose)
    ):
        if at >= keep_since:
            break
        expired = end
    return expired


def plan(store: FileStore, feed: Feed, keep_since: float) -> FlushPlan:
    """The last segments are merged in while they are of similar size, which keeps their number small."""
    stored, expired = feed.segments, feed.expired
    size, kept = feed.loose_bytes, len(stored)
    while size and kept and stored[kept - 1].file.size <= min(2 * size, _LARGEST_MERGE - size):
        kept -= 1
        size += stored[kept].file.size
    batches = list(segments.batches_after(store, feed, stored[kept - 1].end if kept else expired))
    # Only from the very front, so that what is kept has no gap whatever the leaders' clocks have done.
    first = 0 if kept else next((n for n, each in enumerate(batches) if each.at >= keep_since), len(batches))
    flushed = stored[-1].end if stored else expired
    return FlushPlan(
        batches[first - 1].end if first else expired,
        len(stored) - kept,
        [_with_updates_inline(store, each) if each.end > flushed else each for each in batches[first:]],
    )


def _with_updates_inline(store: FileStore, batch: EventBatch) -> EventBatch:
    """A record that listed a file for each push would slow every push, and grow too large to move."""
    updates = batch.updates
    if isinstance(updates, File) and updates.size <= MAX_SEGMENT_EVENTS:
        return replace(batch, updates=segments.read(store, updates))
    return batch


def segment_of(batches: list[EventBatch], file: File) -> Segment:
    attached = tuple(each.updates for each in batches if isinstance(each.updates, File))
    return Segment(file, batches[-1].end, max(each.at for each in batches), attached)


class EventCompactor:
    """At most one task works on a repository, and its id is in `_working` meanwhile."""

    def __init__(self, context: SetContext, retention: float) -> None:
        self._node = context.node
        self._background = context.background
        self._store = context.store
        self._group = context.group
        self._applier = context.applier
        self._suspects = context.suspects
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._retention = retention
        self._working: set[int] = set()

    def notice(self, record: Repository) -> None:
        """Called for every change."""
        if (
            record.feed.loose_bytes >= _MAX_LOOSE_BYTES
            and self._group.is_leader
            and record.id not in self._working
        ):
            self._working.add(record.id)
            self._background.spawn(self._compact(record.id))

    async def run(self) -> None:
        """An idle node does the same work however many repositories it has."""
        rotation: list[int] = []
        while True:
            await asyncio.sleep(min(_ROTATION_EVERY, self._retention / 4))
            rotation = rotation or list(self._applier.state.repositories.records)
            step, rotation[-_ROTATION_STEP:] = rotation[-_ROTATION_STEP:], []
            for repository_id in step if self._group.is_leader else ():
                if (
                    self._group.is_leader
                    and repository_id not in self._working
                    and self._is_due(repository_id)
                ):
                    self._working.add(repository_id)
                    await self._compact(repository_id)

    def _is_due(self, repository_id: int) -> bool:
        if (record := self._applier.state.repositories.records.get(repository_id)) is None:
            return False
        feed, now = record.feed, time.time()
        return is_due(feed, now) or expiry(feed, now - self._retention) > feed.expired

    async def _compact(self, repository_id: int) -> None:
        """After a failure the events stay loose, and the next change or rotation brings another try."""
        try:
            await failpoint("events-due", self._node)
            with suppress(MillpondError, OSError):
                await self._expire(repository_id)
                return await self._flush(repository_id)
            return await asyncio.sleep(_PAUSE_AFTER_FAILURE)
        finally:
            self._working.remove(repository_id)

    async def _expire(self, repository_id: int) -> None:
        feed = self._applier.state.repositories.repository(repository_id).feed
        if (expired := expiry(feed, time.time() - self._retention)) > feed.expired:
            async with self._proposer.proposal(None) as proposal:
                await self._submit(
                    proposal, FlushEvents(repository_id, feed.flushes, expired, expired, 0, None)
                )

    async def _flush(self, repository_id: int) -> None:
        if not is_due(self._applier.state.repositories.repository(repository_id).feed, time.time()):
            return
        async with self._proposer.proposal(None) as proposal:
            version = await self._route_check.existing(repository_id)
            feed, segment = version.record.feed, None
            try:
                flush_plan = await blocking(plan, self._store, feed, time.time() - self._retention)
            except segments.UnreadableSegment:
                raise self._suspects.report(version.record) from None
            if batches := flush_plan.batches:
                file = await proposal.make_and_send_to_majority(partial(codec.encode_segment, batches))
                segment = segment_of(batches, file)
            command = FlushEvents(
                repository_id, feed.flushes, feed.end, flush_plan.expired, flush_plan.merged, segment
            )
            await self._submit(proposal, command)

    async def _submit(self, proposal: Proposal, command: FlushEvents) -> None:
        # It raises the generation, which would invalidate a rewrite that is in its second pass.
        async with self._proposer.write_lock(command.repository_id):
            await proposal.submit(command)
