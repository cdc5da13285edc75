"""Sends an API call on a repository's contents to its storage set, with failover as for a Git request."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiohttp import ClientResponse, web

from millpond.cluster.errors import Conflict, UpgradePending
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT, Stream
from millpond.cluster.rpc.client import Unreachable
from millpond.cluster.rpc.messages import GitLimits, GitRequest, Storage
from millpond.cluster.runtime import request_ids
from millpond.router.access.grants import Grant
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import require_refs_enforced
from millpond.router.proxy.node_request import request_for
from millpond.router.proxy.sink import ByteSink, Pieces, SinkWrapper
from millpond.router.proxy.stream import proxy_stream
from millpond.router.rest.authorize import find
from millpond.router.rest.endpoint import ApiCall
from millpond.router.web.stream import ResponseStream


@dataclass(frozen=True)
class RepositoryCalls:
    """What every RepositoryCall shares."""

    database: Database
    fleet: Fleet
    limits: GitLimits

    async def open(self, api_call: ApiCall[Any], other: int | str | None = None) -> "RepositoryCall":
        """`other` names a second repository, which the caller must be able to read."""
        repository_call = RepositoryCall(self, api_call.grant, api_call.repository, request_ids.current())
        if other is not None:
            await repository_call.add_other(await find(self.database, str(other), api_call.grant))
        return repository_call


@dataclass
class RepositoryCall:
    """One API call, through all of its attempts. `other`, if set, is another repository on the same set.

    The node checks both routes against its log, so a stale catalog lets nobody in.
    """

    repository_calls: RepositoryCalls
    grant: Grant
    route: CatalogRow
    request_id: str
    other: CatalogRow | None = None

    @property
    def message(self) -> GitRequest:
        return self._message_for(self.route)

    @property
    def other_message(self) -> GitRequest | None:
        return self._message_for(self.other) if self.other else None

    async def ask(
        self,
        request_kind: RequestKind,
        call: Call[RequestT, ResponseT],
        build_request: Callable[[], RequestT],
        affinity: int | None = None,
    ) -> ResponseT:
        """`build_request` is called for each attempt, since the repository may have moved.

        It raises UpgradePending if the leader, or for a read every member that is up, does not know the call.
        """
        fleet, older = self.repository_calls.fleet, set[Storage]()
        failover = Failover(fleet, request_kind, self.route.path, affinity=affinity)

        async def attempt(storage: Storage) -> ResponseT:
            if request_kind.writes:
                await require_refs_enforced(fleet, self.route.set_id, self.grant)
            try:
                return await fleet.rpc.call(storage.url, storage.id, call, build_request())
            except Unreachable as error:
                # After an attempt on an upgraded leader, a refusal would claim that nothing was changed.
                if error.is_unknown_call and not failover.uncertain:
                    # It cannot say that it no longer leads, so the first refusal only has the set polled.
                    is_repeated = storage in older
                    older.add(storage)
                    up = fleet.health_now(self.route.set_id).up
                    if is_repeated and (request_kind.writes or all(each.storage in older for each in up)):
                        raise _too_old(self.route, older) from None
                raise

        return await failover.run(self.route.set_id, attempt, self.reroute)

    async def download(
        self,
        request: web.Request,
        headers: Mapping[str, str],
        call: Stream[RequestT],
        build_request: Callable[[], RequestT],
        affinity: int,
        span: range | None = None,
    ) -> web.StreamResponse:
        """Downloads with the same `affinity` meet in one node's cache.

        If the request asks the node for a `span` of the bytes, the response is a 206 with just those.
        """
        if request.method == "HEAD":
            return web.Response(headers=headers)
        fleet, status = self.repository_calls.fleet, 200 if span is None else 206
        with ResponseStream(request, headers) as stream:
            sink = _TrimmingSink(stream)

            @asynccontextmanager
            async def open_stream(node: Storage) -> AsyncIterator[ClientResponse]:
                async with fleet.rpc.stream(node.url, node.id, call, build_request()) as response:
                    # An older node sends all the bytes, and does not say how many.
                    sink.keep_only(span if response.content_length is None else None)
                    yield response

            stream.response.set_status(status)
            failover = Failover(fleet, READ, self.route.path, affinity=affinity)
            await proxy_stream(sink, failover, self.route.set_id, open_stream, self.reroute)
        if not stream.has_begun:
            stream.response.set_status(status)
        return stream.response

    async def add_other(self, other: CatalogRow) -> None:
        if other.set_id != self.route.set_id:
            # Their network may have moved between the two lookups.
            self.route, other = await self._look_up_again(self.route), await self._look_up_again(other)
        if other.set_id != self.route.set_id:
            raise Conflict(
                f"{other.path} is not in the network of {self.route.path}, nor in its storage set; if it is "
                "a private fork that was moved apart, move it back, or wait for the move to end"
            )
        self.other = None if other.id == self.route.id else other

    async def reroute(self) -> int:
        self.route = await self._look_up_again(self.route)
        if self.other:
            await self.add_other(await self._look_up_again(self.other))
        return self.route.set_id

    async def _look_up_again(self, before: CatalogRow) -> CatalogRow:
        now = await find(self.repository_calls.database, str(before.id), self.grant)
        # A rename may have taken it out of the scope that let the call in.
        if self.grant.allows("write", before.path) and not self.grant.allows("write", now.path):
            raise repositories.missing(before.path)
        return now

    def _message_for(self, route: CatalogRow) -> GitRequest:
        return request_for(route, self.grant, self.request_id, self.repository_calls.limits, is_api_call=True)


def _too_old(route: CatalogRow, nodes: set[Storage]) -> UpgradePending:
    names = ", ".join(sorted(node.name for node in nodes))
    return UpgradePending(
        f"{route.path} is served by an older release, which does not have this call ({names}). "
        "Nothing was changed; try again after the upgrade"
    )


class _TrimmingSink(SinkWrapper):
    """A `ByteSink` that passes on a span of the bytes, and the last of them only if the rest arrive too."""

    def __init__(self, sink: ByteSink) -> None:
        super().__init__(sink)
        self.keep_only(None)

    def keep_only(self, span: range | None) -> None:
        """Begin a response. With None, every byte is passed on at once."""
        self._span = span
        self._at = 0
        self._held = b""

    async def write(self, pieces: Pieces) -> None:
        if self._span is not None:
            kept = self._with_held(self._span, b"".join(pieces))
            pieces, self._held = [kept[:-1]], kept[-1:]
        await self._sink.write(pieces)

    async def finish(self, rest: bytes = b"") -> None:
        await self._sink.finish(rest if self._span is None else self._with_held(self._span, rest))

    def _with_held(self, span: range, data: bytes) -> bytes:
        start, stop = max(span.start - self._at, 0), max(span.stop - self._at, 0)
        self._at += len(data)
        return self._held + data[start:stop]
