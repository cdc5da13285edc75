"""Reads a repository's events from its storage set."""

from collections.abc import Iterator
from datetime import UTC, datetime

from millpond.cluster.api.events import Event, Events
from millpond.cluster.api.json_bytes import shown
from millpond.cluster.rpc import events as rpc
from millpond.cluster.state.records import EventPosition
from millpond.router.event_cursors import text_of
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCall


async def end_of(repository_call: RepositoryCall) -> rpc.Cursor:
    return (await _call(repository_call, None)).end


async def past_the_gap(repository_call: RepositoryCall, after: rpc.Cursor) -> rpc.Cursor:
    return (await _call(repository_call, after, skip_gap=True)).reached


async def read(
    repository_call: RepositoryCall, after: rpc.Cursor | None, limit: int, wait: float = 0
) -> Events:
    found = await _call(repository_call, after, limit, wait)
    items = [event for batch in found.batches for event in _events(repository_call, batch)]
    cursor = text_of(repository_call.route.id, found.reached)
    return Events(items, cursor if found.reached < found.end else None, cursor)


async def _call(
    repository_call: RepositoryCall,
    after: rpc.Cursor | None,
    limit: int = 0,
    wait: float = 0,
    *,
    skip_gap: bool = False,
) -> rpc.Events:
    def build_request() -> rpc.EventsRequest:
        # Being public is not enough: events have push options, and refs from when it was private.
        repository_call.grant.require("read", repository_call.route.path)
        return rpc.EventsRequest(repository_call.message, after, limit, wait, skip_gap)

    return await repository_call.ask(READ, rpc.EVENTS, build_request)


def _events(repository_call: RepositoryCall, batch: rpc.Batch) -> Iterator[Event]:
    (generation, first), incarnation = batch.first
    options = [shown(each)[0] for each in batch.options]
    exact = None if [each.encode() for each in options] == list(batch.options) else list(batch.options)
    for number, update in enumerate(batch.updates, first):
        ref, ref_base64 = shown(update.name)
        yield Event(
            id=text_of(repository_call.route.id, rpc.Cursor(EventPosition(generation, number), incarnation)),
            repository_id=repository_call.route.id,
            repository=repository_call.route.path,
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
