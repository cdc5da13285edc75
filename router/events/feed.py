"""Reads a repository's events from its storage set."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from millpond.cluster.errors import CursorExpired, InvalidRequest
from millpond.cluster.rpc import events as rpc
from millpond.cluster.state.records import Position
from millpond.cluster.text import shown
from millpond.router.api.passage import Passage
from millpond.router.events.models import Event, Events
from millpond.router.fleet.failover import READ
from millpond.router.paths import quoted

LATEST = "latest"
# Repository, generation, number and era. Without the first it is taken to be of the one asked about.
_CURSOR = re.compile(r"(?:([0-9]{1,18})-)?([0-9]{1,18})-([0-9]{1,18})(?:r([0-9]{1,18}))?")


def text_of(repository_id: int, cursor: rpc.Cursor) -> str:
    (generation, number), era = cursor
    return f"{repository_id}-{generation}-{number}" + (f"r{era}" if era else "")


def cursor_in(text: str, repository_id: int) -> rpc.Cursor:
    if not (found := _CURSOR.fullmatch(text)):
        raise InvalidRequest(
            f"cursor must be an event's id, a page's `cursor`, or `{LATEST}`, not {quoted(text)}"
        )
    if int(found[1] or repository_id) != repository_id:
        raise CursorExpired(
            f"that cursor is of repository {found[1]}, and this is {repository_id}. {rpc.START_AGAIN}"
        )
    return rpc.Cursor(Position(int(found[2]), int(found[3])), int(found[4] or 0))


async def end_of(passage: Passage) -> rpc.Cursor:
    return (await _ask(passage, None)).end


async def past_the_gap(passage: Passage, after: rpc.Cursor) -> rpc.Cursor:
    return (await _ask(passage, after, skip_gap=True)).reached


async def read(passage: Passage, after: rpc.Cursor | None, limit: int, wait: float = 0) -> Events:
    found = await _ask(passage, after, limit, wait)
    items = [event for batch in found.batches for event in _events(passage, batch)]
    cursor = text_of(passage.route.id, found.reached)
    return Events(items, cursor if found.reached < found.end else None, cursor)


async def _ask(
    passage: Passage, after: rpc.Cursor | None, limit: int = 0, wait: float = 0, *, skip_gap: bool = False
) -> rpc.Events:
    def question() -> rpc.EventsRequest:
        # Being public is not enough: events have push options, and refs from when it was private.
        passage.grant.require("read", passage.route.path)
        return rpc.EventsRequest(passage.message, after, limit, wait, skip_gap)

    return await passage.ask(READ, rpc.EVENTS, question)


def _events(passage: Passage, batch: rpc.Batch) -> Iterator[Event]:
    (generation, first), era = batch.first
    options = [shown(each)[0] for each in batch.options]
    exact = None if [each.encode() for each in options] == list(batch.options) else list(batch.options)
    for number, update in enumerate(batch.updates, first):
        ref, ref_base64 = shown(update.name)
        yield Event(
            id=text_of(passage.route.id, rpc.Cursor(Position(generation, number), era)),
            repository_id=passage.route.id,
            repository=passage.route.path,
            ref=ref,
            ref_base64=ref_base64,
            old=update.old.decode() if update.old else None,
            new=update.new.decode() if update.new else None,
            actor=batch.actor,
            push_options=options,
            push_options_base64=exact,
            generation=generation,
            at=datetime.fromtimestamp(batch.at, UTC),
        )
