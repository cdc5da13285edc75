"""The rules for a repository's feed of events."""

from dataclasses import replace as with_fields

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.catalog import Catalog, Change, require
from millpond.cluster.state.records import Feed, File, Position, Transaction

_MOST_INLINE = 2048
_OVERHEAD = 100


def recorded(change: Change, entry: e.Entry) -> Change:
    """With its events, if it has any."""
    command, record = entry.command, change.after
    if not (isinstance(command, e.Push | e.CatchUp) and command.events and change.refs and record):
        return change
    feed, options = record.feed, command.options if isinstance(command, e.Push) else ()
    inline = entry.inline.get(change.refs.digest) if change.refs.size <= _MOST_INLINE else None
    end = Position(record.generation, command.events)
    feed = _with(feed, Transaction(end, entry.at, command.actor, options, inline or change.refs))
    return with_fields(change, after=replace(record, feed=feed))


def bind(catalog: Catalog, command: e.BindEvents) -> list[Change]:
    record = catalog.repository(command.repository_id)
    before = record.feed
    require(before.bindings == command.bindings)
    unmerged = before.volumes[: len(before.volumes) - command.merged]
    volumes = (*(each for each in unmerged if each.end > command.expired), *filter(None, [command.volume]))
    files = tuple(file for each in volumes for file in (each.file, *each.attached))
    feed = Feed(volumes, expired=command.expired, files=files, bindings=before.bindings + 1)
    for transaction in before.loose:
        if transaction.end > command.through:
            feed = _with(feed, transaction)
    return [Change.of(record, feed=feed)]


def _with(feed: Feed, transaction: Transaction) -> Feed:
    updates = transaction.updates
    size = _OVERHEAD + sum(map(len, transaction.options)) + (0 if isinstance(updates, File) else len(updates))
    return replace(
        feed,
        loose=(*feed.loose, transaction),
        loose_bytes=feed.loose_bytes + size,
        files=(*feed.files, updates) if isinstance(updates, File) else feed.files,
    )
