"""Carries Git requests to a storage set, and the responses back."""

import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any

from msgspec.structs import replace

from millpond.cluster.errors import InvalidRequest, MillpondError, OutcomeUnknown, UpgradePending
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import Unreachable
from millpond.cluster.rpc.messages import Advertise, SmallPush, Storage
from millpond.cluster.rpc.response_copies import OFFER_HEADER, Offer
from millpond.cluster.runtime.failpoints import failpoint
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import require_refs_enforced
from millpond.router.git.context import GitContext
from millpond.router.git.keepalive import FetchSink
from millpond.router.git.pack_cache import PackCache
from millpond.router.git.packets import asks_for_refs
from millpond.router.git.rename_warning import WarningSink
from millpond.router.git.response_copy import Part
from millpond.router.git.small_listings import SmallListings
from millpond.router.git.spool import Spool
from millpond.router.proxy.sink import ByteSink
from millpond.router.proxy.stream import AskWhole, OpenStream, Start, proxy_stream

SMALL_PUSH = 64 * 1024
"""Its report is at most a few times as long, and so fits into a channel's frame."""
_UNKNOWN = "The outcome is unknown: the push may still take effect. Fetch to see, or push again."
_PUSH = RequestKind(
    writes=True,
    problem="cannot take writes",
    retry="push again",
    unchanged="Nothing was changed",
    unknown=_UNKNOWN,
)
_BEFORE_PUSH = RequestKind(
    writes=False, precedes_write=True, problem=_PUSH.problem, retry=_PUSH.retry, unchanged=_PUSH.unchanged
)


class Relay:
    """Each method tries the nodes of the repository's set until one gives a response, or time runs out."""

    def __init__(self, fleet: Fleet, cache: PackCache | None = None) -> None:
        self._fleet, self._rpc = fleet, fleet.rpc
        self._cache = cache
        self._small_listings = SmallListings(fleet.rpc)

    def lacks_majority(self, context: GitContext) -> bool:
        return not self._fleet.health_now(context.route.set_id).has_majority

    async def advertise(self, context: GitContext, sink: ByteSink) -> None:
        async def reroute() -> int:
            set_id = await context.reroute()
            if not sink.has_begun:
                context.redirect_if_renamed()
            return set_id

        context.redirect_if_renamed()
        await self._read(
            context,
            sink,
            _BEFORE_PUSH if context.is_push else READ,
            lambda node: self._rpc.stream(
                node.url, node.id, calls.ADVERTISE, Advertise(context.message, context.is_push)
            ),
            reroute=reroute,
            ask_whole=partial(self._small_listings.ask, context, b""),
        )

    async def fetch(self, context: GitContext, spool: Spool, fetch_sink: FetchSink) -> None:
        cache = self._cache
        sink = fetch_sink if fetch_sink.is_listing else WarningSink(fetch_sink, context)
        failover = Failover(self._fleet, READ, context.route.path, affinity=_affinity(context, spool))

        def call(node: Storage) -> AbstractAsyncContextManager[Any]:
            message = replace(context.message, caching_router=cache.router if cache else "")
            return self._rpc.stream(node.url, node.id, calls.UPLOAD_PACK, message, spool.body())

        async def send_copy(node: Storage, headers: Mapping[str, str]) -> Start | None:
            if not (cache and OFFER_HEADER in headers):
                return None
            return await cache.send(node, Offer.parse(headers[OFFER_HEADER]), send_part)

        async def send_part(part: Part) -> None:
            failover.is_responding = True
            # The warning goes before the side band, so it has passed by the time a file is taken.
            if not (part.ends_in_sideband and await fetch_sink.try_send_file(part.file_range)):
                async for piece in part.file_range.read():
                    await sink.write([piece])

        body = spool.body() if fetch_sink.is_listing else None
        ask_whole = partial(self._small_listings.ask, context, body) if isinstance(body, bytes) else None
        await proxy_stream(sink, failover, context.route.set_id, call, context.reroute, send_copy, ask_whole)

    async def archive(self, context: GitContext, spool: Spool, sink: ByteSink) -> None:
        older: set[Storage] = set()

        @asynccontextmanager
        async def call(node: Storage) -> AsyncIterator[Any]:
            try:
                async with self._rpc.stream(
                    node.url, node.id, calls.UPLOAD_ARCHIVE, context.message, spool.body()
                ) as response:
                    yield response
            except Unreachable as error:
                if error.is_unknown_call:
                    older.add(node)
                    if all(each.storage in older for each in self._fleet.health_now(context.route.set_id).up):
                        # The route may be a cached one that no node has checked.
                        await context.reroute()
                        raise _too_old(context, older) from None
                raise

        await self._read(context, sink, READ, call, _affinity(context, spool))

    async def push(self, context: GitContext, spool: Spool) -> bytes:
        """Returns the report only when it is whole, so that a leader's death in the middle is retried."""

        async def send(leader: Storage) -> bytes:
            await failpoint("push-forwarding", "router")
            await require_refs_enforced(self._fleet, context.route.set_id, context.caller.grant)
            url, route, body = leader.url, context.message, spool.body()
            if isinstance(body, bytes) and len(body) <= SMALL_PUSH and self._rpc.has_channel(url, leader.id):
                return (await self._rpc.call(url, leader.id, calls.SMALL_PUSH, SmallPush(route, body))).body
            async with self._rpc.stream(url, leader.id, calls.RECEIVE_PACK, route, body) as response:
                return await response.read()

        return await self.write(context, spool, _PUSH, send)

    async def write(
        self,
        context: GitContext,
        spool: Spool,
        request_kind: RequestKind,
        send: Callable[[Storage], Awaitable[bytes]],
    ) -> bytes:
        """Sends a request whose body is in `spool` to the leader, and again to each new leader."""
        failover = Failover(self._fleet, request_kind, context.route.path)

        async def attempt(leader: Storage) -> bytes:
            try:
                return await send(leader)
            except MillpondError as error:
                if spool.failure:
                    # A final refusal ends the attempts: no other node could get the body either.
                    raise InvalidRequest(str(spool.failure)) from error
                raise

        try:
            return await failover.run(
                context.route.set_id, attempt, lambda: context.reroute(same_repository=failover.uncertain)
            )
        except InvalidRequest:
            if spool.failure and failover.uncertain:
                raise OutcomeUnknown(f"{spool.failure}. {request_kind.unknown}") from None
            if spool.failure:
                raise spool.failure from None
            raise

    async def _read(
        self,
        context: GitContext,
        sink: ByteSink,
        request_kind: RequestKind,
        call: OpenStream,
        affinity: int | None = None,
        reroute: Callable[[], Awaitable[int]] | None = None,
        ask_whole: AskWhole | None = None,
    ) -> None:
        failover = Failover(self._fleet, request_kind, context.route.path, affinity=affinity)
        reroute = reroute or context.reroute
        await proxy_stream(sink, failover, context.route.set_id, call, reroute, ask_whole=ask_whole)


def _too_old(context: GitContext, nodes: set[Storage]) -> UpgradePending:
    return UpgradePending(
        f"{context.route.path} is on nodes of an older release, which cannot serve `git archive --remote` "
        f"({', '.join(sorted(node.name for node in nodes))}). Upgrade them, or make the archive in a clone"
    )


def _affinity(context: GitContext, spool: Spool) -> int | None:
    """Identical fetches should meet in one node's cache. A list of refs is as quick on any."""
    body = spool.body()
    if not isinstance(body, bytes):
        return context.route.id
    return None if asks_for_refs(body) else context.route.id + zlib.crc32(body[-4096:])
