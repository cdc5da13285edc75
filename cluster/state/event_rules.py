"""The rules for a repository's feed of events."""

from dataclasses import replace as with_fields

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import EventBatch, Feed, File, Position, Revival
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless

MAX_SEGMENT_EVENTS = 128 * 1024
"""A longer ref transaction stays a file of its own, which the record has to list."""
_MOST_INLINE = 2048
_OVERHEAD, _OPTION_OVERHEAD = 100, 8


def recorded(change: Change, entry: e.Entry) -> Change:
    """With its events, if it has any."""
    command, record = entry.command, change.after
    if not (isinstance(command, e.Push | e.CatchUp) and command.events and change.refs and record):
        return change
    feed, options = record.feed, command.options if isinstance(command, e.Push) else ()
    inline = entry.inline.get(change.refs.digest) if change.refs.size <= _MOST_INLINE else None
    end = Position(record.generation, command.events)
    feed = _with(feed, EventBatch(end, entry.at, command.actor, options, inline or change.refs))
    return with_fields(change, after=replace(record, feed=feed))


def bind(repositories: RepositoryTable, command: e.FlushEvents) -> list[Change]:
    record = repositories.repository(command.repository_id)
    before = record.feed
    retry_unless(before.flushes == command.flushes)
    unmerged = before.segments[: len(before.segments) - command.merged]
    segments = (*(each for each in unmerged if each.end > command.expired), *filter(None, [command.segment]))
    files = tuple(file for each in segments for file in (each.file, *each.attached))
    feed = Feed(segments, (), 0, command.expired, files, before.flushes + 1, before.revivals)
    for transaction in before.loose:
        if transaction.end > command.through:
            feed = _with(feed, transaction)
    return [Change.of(record, feed=feed)]


def revived(feed: Feed, epoch: int) -> Feed:
    return replace(feed, revivals=(*feed.revivals, Revival(epoch, feed.end)))


def weight_of(options: tuple[bytes, ...]) -> int:
    """Even an empty one takes room."""
    return sum(map(len, options)) + _OPTION_OVERHEAD * len(options)


def _with(feed: Feed, transaction: EventBatch) -> Feed:
    updates = transaction.updates
    length = updates.size if isinstance(updates, File) else len(updates)
    size = _OVERHEAD + weight_of(transaction.options) + (length if length <= MAX_SEGMENT_EVENTS else 0)
    return replace(
        feed,
        loose=(*feed.loose, transaction),
        loose_bytes=feed.loose_bytes + size,
        files=(*feed.files, updates) if isinstance(updates, File) else feed.files,
    )
