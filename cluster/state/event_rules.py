"""The rules for a repository's feed of events."""

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import EventBatch, EventPosition, Feed, File, Revival
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless

MAX_SEGMENT_EVENTS = 128 * 1024
"""In bytes. A longer ref transaction stays a file of its own, which the record has to list."""
_MAX_INLINE = 2048
_BATCH_OVERHEAD = 100
_OPTION_OVERHEAD = 8


def with_events(change: Change, entry: e.Entry) -> Change:
    """The change, with the events of the entry's ref transaction appended to the record's feed."""
    command, record = entry.command, change.after
    if not (isinstance(command, e.Push | e.CatchUp) and command.events and change.refs and record):
        return change
    options = command.options if isinstance(command, e.Push) else ()
    inline = entry.inline.get(change.refs.digest) if change.refs.size <= _MAX_INLINE else None
    end = EventPosition(record.generation, command.events)
    feed = _appended(record.feed, EventBatch(end, entry.at, command.actor, options, inline or change.refs))
    return Change(change.before, replace(record, feed=feed), change.refs)


def flush(repositories: RepositoryTable, command: e.FlushEvents) -> list[Change]:
    record = repositories.repository(command.repository_id)
    before = record.feed
    retry_unless(before.flushes == command.flushes)
    unmerged = before.segments[: len(before.segments) - command.merged]
    segments = (*(each for each in unmerged if each.end > command.expired), *filter(None, [command.segment]))
    files = tuple(file for each in segments for file in (each.file, *each.attached))
    feed = Feed(
        segments=segments,
        expired=command.expired,
        files=files,
        flushes=before.flushes + 1,
        revivals=before.revivals,
    )
    for batch in before.loose:
        if batch.end > command.through:
            feed = _appended(feed, batch)
    return [Change.of(record, feed=feed)]


def revived(feed: Feed, epoch: int) -> Feed:
    """The feed, with a new incarnation beginning at its end."""
    return replace(feed, revivals=(*feed.revivals, Revival(epoch, feed.end)))


def options_size(options: tuple[bytes, ...]) -> int:
    """The bytes that push options are counted as. Even an empty option takes room."""
    return sum(map(len, options)) + _OPTION_OVERHEAD * len(options)


def _appended(feed: Feed, batch: EventBatch) -> Feed:
    updates = batch.updates
    length = updates.size if isinstance(updates, File) else len(updates)
    size = _BATCH_OVERHEAD + options_size(batch.options) + (length if length <= MAX_SEGMENT_EVENTS else 0)
    return replace(
        feed,
        loose=(*feed.loose, batch),
        loose_bytes=feed.loose_bytes + size,
        files=(*feed.files, updates) if isinstance(updates, File) else feed.files,
    )
