"""Carries Git requests to a storage set, and the answers back."""

import zlib

from aiohttp import web

from millpond.cluster.errors import InvalidRequest, MillpondError, OutcomeUnknown
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import Advertise, Storage
from millpond.cluster.runtime.failpoints import failpoint
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.git import responses
from millpond.router.git.spool import Spool
from millpond.router.proxy.git_context import GitContext
from millpond.router.proxy.stream import Opening, proxy_stream
from millpond.router.web.stream import Stream

_UNKNOWN = "The outcome is unknown: the push may still take effect. Fetch to see, or push again."
_PUSH = RequestKind(True, "cannot take writes", "push again", "Nothing was changed", _UNKNOWN)
_BEFORE_PUSH = RequestKind(False, _PUSH.problem, _PUSH.retry, _PUSH.unchanged, precedes_write=True)


class Relay:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._rpc = fleet, fleet.rpc

    def lacks_majority(self, context: GitContext) -> bool:
        return not self._fleet.health_now(context.route.set_id).has_majority

    async def advertise(self, stream: Stream, context: GitContext, service: str) -> web.StreamResponse:
        push = service == responses.RECEIVE_PACK
        return await self._read(
            stream,
            context,
            _BEFORE_PUSH if push else READ,
            lambda node: self._rpc.stream(
                node.url, node.id, calls.ADVERTISE, Advertise(context.message, push)
            ),
        )

    async def fetch(self, stream: Stream, context: GitContext, spool: Spool) -> web.StreamResponse:
        return await self._read(
            stream,
            context,
            READ,
            lambda node: self._rpc.stream(
                node.url, node.id, calls.UPLOAD_PACK, context.message, spool.body()
            ),
            _affinity(context, spool),
        )

    async def push(self, context: GitContext, spool: Spool) -> bytes:
        """Return the whole report, so that a leader may die in the middle of that too."""
        failover = Failover(self._fleet, _PUSH, context.route.path)

        async def attempt(leader: Storage) -> bytes:
            await failpoint("push-forwarding", "router")
            call = self._rpc.stream(leader.url, leader.id, calls.RECEIVE_PACK, context.message, spool.body())
            try:
                async with call as response:
                    return await response.read()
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
                raise OutcomeUnknown(f"{spool.failure}. {_UNKNOWN}") from None
            if spool.failure:
                raise spool.failure from None
            raise

    async def _read(
        self,
        stream: Stream,
        context: GitContext,
        request_kind: RequestKind,
        call: Opening,
        affinity: int | None = None,
    ) -> web.StreamResponse:
        failover = Failover(self._fleet, request_kind, context.route.path, affinity=affinity)
        return await proxy_stream(stream, failover, context.route.set_id, call, context.reroute)


def _affinity(context: GitContext, spool: Spool) -> int | None:
    """Identical fetches should meet in one node's cache. A list of refs is as quick on any."""
    body = spool.body()
    if not isinstance(body, bytes):
        return context.route.id
    return None if b"command=ls-refs" in body[:256] else context.route.id + zlib.crc32(body[-4096:])
