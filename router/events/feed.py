"""Reads a repository's events from its storage set."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc import events as rpc
from millpond.cluster.state.records import Position
from millpond.cluster.text import shown
from millpond.router.api.passage import Passage
from millpond.router.events.models import Event, Events
from millpond.router.fleet.failover import READ
from millpond.router.paths import quoted

LATEST = "latest"


def cursor_of(position: Position) -> str:
    return f"{position.generation}-{position.number}"


def position_of(cursor: str) -> Position:
    if not (found := re.fullmatch(r"([0-9]{1,18})-([0-9]{1,18})", cursor)):
        raise InvalidRequest(
            f"cursor must be an event's id, a page's `cursor`, or `{LATEST}`, not {quoted(cursor)}"
        )
    return Position(int(found[1]), int(found[2]))


async def end_of(passage: Passage) -> Position:
    return (await passage.ask(READ, rpc.EVENTS, lambda: rpc.EventsRequest(passage.message, None, 0))).end


async def read(passage: Passage, after: Position | None, limit: int, wait: float = 0) -> Events:
    found = await passage.ask(
        READ, rpc.EVENTS, lambda: rpc.EventsRequest(passage.message, after, limit, wait)
    )
    items, cursor = (
        [event for batch in found.batches for event in _events(passage, batch)],
        cursor_of(found.reached),
    )
    return Events(items, cursor if found.reached < found.end else None, cursor)


def _events(passage: Passage, batch: rpc.Batch) -> Iterator[Event]:
    options, generation = [shown(each) for each in batch.options], batch.first.generation
    for number, update in enumerate(batch.updates, batch.first.number):
        ref, ref_base64 = shown(update.name)
        yield Event(
            id=cursor_of(Position(generation, number)),
            repository_id=passage.route.id,
            repository=passage.route.path,
            ref=ref,
            ref_base64=ref_base64,
            old=update.old.decode() if update.old else None,
            new=update.new.decode() if update.new else None,
            actor=batch.actor,
            push_options=[text for text, _ in options],
            push_options_base64=list(batch.options) if any(exact for _, exact in options) else None,
            generation=generation,
            at=datetime.fromtimestamp(batch.at, UTC),
        )
