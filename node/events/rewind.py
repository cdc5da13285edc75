"""Works out from a repository's feed what its refs were at some time or event."""

import time
from datetime import UTC, datetime

from millpond.cluster.errors import Conflict, CursorExpired, InvalidRequest, TooLarge
from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.events import AtEvent, AtTime, Cursor, RewindPlan, RewindRequest
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.records import EventPosition, Feed
from millpond.node.context import SetContext
from millpond.node.events import segments
from millpond.node.events.reader import cursor_at, last_shared
from millpond.node.git.kinds import kinds_of
from millpond.node.replicas.applier import Version

_NAMED = 5


class RewindPlanner:
    """The router commits the plan as a ref transaction, so a ref that changes meanwhile refuses it."""

    def __init__(self, context: SetContext, retention: float) -> None:
        self._context, self._store, self._retention = context, context.store, retention

    async def plan(self, request: RewindRequest) -> RewindPlan:
        async with self._context.admissions.fetches.slot(request.route):
            version = await self._context.route_check.for_read(request.route)
            try:
                commands = await blocking(self._commands, version, request)
            except segments.UnreadableSegment:
                raise self._context.suspects.report(version.record) from None
            await self._require_objects(version, commands)
        feed, patterns = version.record.feed, version.record.protection.refs
        protected = await blocking(lambda: [c.name for c in commands if c.old and matches(patterns, c.name)])
        return RewindPlan(commands, protected, cursor_at(feed, feed.end))

    def _commands(self, version: Version, request: RewindRequest) -> list[RefCommand]:
        feed, path, to = version.record.feed, request.route.path, request.to
        if request.unchanged_since:
            seen = _position(feed, request.unchanged_since, path)
            if changed := self._earlier_values(feed, seen, request.patterns):
                raise Conflict(f"{printable(min(changed))} has changed since `expected_cursor`; look again")
        start = self._at_time(feed, to, path) if isinstance(to, AtTime) else _at_event(feed, to, path)
        commands = []
        for name, (then, last) in sorted(self._earlier_values(feed, start, request.patterns).items()):
            if last != (ref.oid if (ref := version.refs.get(name)) else None):
                raise Conflict(
                    f"the feed of {path} lacks a change of {printable(name)}, so it cannot be rewound"
                )
            if then != last:
                commands.append(RefCommand(name, last, then))
        if len(commands) > (most := request.route.limits.max_refs_per_push):
            raise TooLarge(
                f"the rewind would change {len(commands):,} refs, and one call may change {most:,} "
                "(max_refs_per_push); rewind some at a time"
            )
        return commands

    def _earlier_values(
        self, feed: Feed, after: EventPosition, patterns: tuple[str, ...] | None
    ) -> dict[bytes, tuple[bytes | None, bytes | None]]:
        """For each ref that a later generation has changed: what it was, and what the last event left."""
        values: dict[bytes, tuple[bytes | None, bytes | None]] = {}
        for batch in segments.batches_after(self._store, feed, after):
            if batch.end.generation == after.generation and after.number:
                continue
            for update in codec.decode_updates(segments.transaction_of(self._store, batch)):
                if patterns is None or matches(patterns, update.name):
                    values[update.name] = values.get(update.name, (update.old,))[0], update.new
        return values

    def _at_time(self, feed: Feed, to: AtTime, path: str) -> EventPosition:
        """The position before the first event that is later. Leaders' clocks may differ a little."""
        reached = feed.expired
        for segment in feed.segments:
            if segment.newest_at > to.at:
                break
            reached = segment.end
        first_later = None
        for batch in segments.batches_after(self._store, feed, reached):
            if batch.at > to.at:
                first_later = batch.at
                break
            reached = batch.end
        if reached > feed.expired:
            return reached
        if feed.expired.generation:
            known_since = min(time.time() - self._retention, first_later or time.time())
            if to.at < int(known_since):
                raise CursorExpired(
                    f"the feed of {path} reaches back only to {_shown(known_since)} (event_retention); "
                    "for an earlier state, restore a backup"
                )
        elif to.at < to.created_at <= (first_later or to.created_at):
            raise CursorExpired(
                f"the feed of {path} begins at {_shown(to.created_at)}, when it was created, forked or "
                "restored here; choose a later time, or an event"
            )
        return reached

    async def _require_objects(self, version: Version, commands: list[RefCommand]) -> None:
        """An object database is closed, so a tip that is there has all its history."""
        if not (tips := {each.name: each.new for each in commands if each.new}):
            return
        context = self._context
        version = await context.lazy_fetcher.provide(version, tips.values())
        async with context.views.shared(version) as view:
            kinds = await kinds_of(context.git, view, tips.values())
        found = zip(tips.items(), kinds, strict=True)
        if gone := [(name, oid) for (name, oid), kind in found if kind is None]:
            named = ", ".join(f"{oid.decode()} for {printable(name)}" for name, oid in gone[:_NAMED])
            more = f" and {len(gone) - _NAMED} more" if gone[_NAMED:] else ""
            raise Conflict(
                f"{version.record.path} no longer has {named}{more}. A prune, a purge or a turn to public "
                "has dropped the objects; rewind only other refs, or restore a backup"
            )


def _at_event(feed: Feed, to: AtEvent, path: str) -> EventPosition:
    position = _position(feed, to.cursor, path)
    if not to.is_undone:
        return position
    if position.generation <= feed.expired.generation:
        raise _expired(path)
    return EventPosition(position.generation, 0)


def _position(feed: Feed, cursor: Cursor, path: str) -> EventPosition:
    position = cursor.position
    if last_shared(feed, cursor) < position:
        raise CursorExpired(f"{path} was revived from a copy that lacked that event")
    if position.generation < feed.expired.generation:
        raise _expired(path)
    if position > feed.end:
        raise InvalidRequest(f"that cursor is ahead of the events of {path}, so it is not of them")
    return position


def _expired(path: str) -> CursorExpired:
    return CursorExpired(
        f"the feed of {path} no longer reaches back to that event (event_retention); "
        "for an earlier state, restore a backup"
    )


def _shown(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat(" ", "seconds")
