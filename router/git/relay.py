"""Carries Git requests to a storage set, and the answers back."""

import zlib

from aiohttp import web

from millpond.cluster.errors import InvalidRequest, MillpondError, OutcomeUnknown
from millpond.cluster.gates import gate
from millpond.cluster.rpc import routes
from millpond.cluster.rpc.messages import Advertise, Storage
from millpond.router.fleet.failover import READ, Errand, Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.streaming import Opening, pass_on
from millpond.router.git import answers
from millpond.router.git.spool import Spool
from millpond.router.git.visit import Visit
from millpond.router.web.stream import Stream

_UNKNOWN = "The outcome is unknown: the push may still take effect. Fetch to see, or push again."
_PUSH = Errand(True, "cannot take writes", "push again", "Nothing was changed", _UNKNOWN)
_BEFORE_PUSH = Errand(False, _PUSH.problem, _PUSH.retry, _PUSH.unchanged, precedes_write=True)


class Relay:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._rpc = fleet, fleet.rpc

    def lacks_majority(self, visit: Visit) -> bool:
        return not self._fleet.health_now(visit.route.set_id).has_majority

    async def advertise(self, stream: Stream, visit: Visit, service: str) -> web.StreamResponse:
        push = service == answers.RECEIVE_PACK
        return await self._read(
            stream,
            visit,
            _BEFORE_PUSH if push else READ,
            lambda node: self._rpc.stream(
                node.url, node.id, routes.ADVERTISE, Advertise(visit.message, push)
            ),
        )

    async def fetch(self, stream: Stream, visit: Visit, spool: Spool) -> web.StreamResponse:
        return await self._read(
            stream,
            visit,
            READ,
            lambda node: self._rpc.stream(node.url, node.id, routes.UPLOAD_PACK, visit.message, spool.body()),
            _affinity(visit, spool),
        )

    async def push(self, visit: Visit, spool: Spool) -> bytes:
        """Return the whole report, so that a leader may die in the middle of that too."""
        failover = Failover(self._fleet, _PUSH, visit.route.path)

        async def attempt(leader: Storage) -> bytes:
            await gate("push-forwarding", "router")
            call = self._rpc.stream(leader.url, leader.id, routes.RECEIVE_PACK, visit.message, spool.body())
            try:
                async with call as answer:
                    return await answer.read()
            except MillpondError as error:
                if spool.failure:
                    # A final refusal ends the attempts: no other node could get the body either.
                    raise InvalidRequest(str(spool.failure)) from error
                raise

        try:
            return await failover.run(
                visit.route.set_id, attempt, lambda: visit.reroute(same_repository=failover.uncertain)
            )
        except InvalidRequest:
            if spool.failure and failover.uncertain:
                raise OutcomeUnknown(f"{spool.failure}. {_UNKNOWN}") from None
            if spool.failure:
                raise spool.failure from None
            raise

    async def _read(
        self, stream: Stream, visit: Visit, errand: Errand, call: Opening, affinity: int | None = None
    ) -> web.StreamResponse:
        failover = Failover(self._fleet, errand, visit.route.path, affinity=affinity)
        return await pass_on(stream, failover, visit.route.set_id, call, visit.reroute)


def _affinity(visit: Visit, spool: Spool) -> int | None:
    """Identical fetches should meet in one node's cache. A list of refs is as quick on any."""
    body = spool.body()
    if not isinstance(body, bytes):
        return visit.route.id
    return None if b"command=ls-refs" in body[:256] else visit.route.id + zlib.crc32(body[-4096:])
