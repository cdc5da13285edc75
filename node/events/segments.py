"""Reads a feed's event segments from this node's file store."""

from collections.abc import Iterator

from millpond.cluster.state import codec
from millpond.cluster.state.records import EventBatch, EventPosition, Feed, File
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore


class UnreadableSegment(Exception):
    """A file has just been retired, or is damaged."""


def read(store: FileStore, file: File) -> bytes:
    data = disk.read(store.path(file))
    if data is None or disk.identify(data) != file:
        raise UnreadableSegment
    return data


def batches_after(store: FileStore, feed: Feed, position: EventPosition) -> Iterator[EventBatch]:
    """The batches that end after the position. It blocks."""
    for segment in feed.segments:
        if segment.end > position:
            yield from (
                each for each in codec.decode_segment(read(store, segment.file)) if each.end > position
            )
    yield from (each for each in feed.loose if each.end > position)


def transaction_of(store: FileStore, batch: EventBatch) -> bytes:
    return read(store, batch.updates) if isinstance(batch.updates, File) else batch.updates
