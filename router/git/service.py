"""The entry points of the Git path. A transport calls these, and needs to know nothing of the nodes.

A transport authenticates its client to get a `Caller`, calls `authorize`, and passes the resulting context to
`advertise`, `fetch`, `archive` or `push`, with a `ByteSink` for the response. The last three also take the
request, as a `ByteSource` that `spool` has wrapped.

The bytes are those of Git's `--stateless-rpc` mode: one call is one round of the protocol, and an
advertisement in protocol 0 begins with the `# service=` packet.
"""

import math
from collections.abc import Awaitable, Callable

from millpond.cluster.errors import MillpondError
from millpond.cluster.git import pktline
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.config import RouterConfig
from millpond.router.errors import client_error
from millpond.router.fleet.fleet import Fleet
from millpond.router.git import keepalive, packets, refusals, rename_warning
from millpond.router.git.caller import Caller
from millpond.router.git.context import GitContext
from millpond.router.git.keepalive import FetchSink, Predict, SendFile, SendPadding
from millpond.router.git.pack_cache import PackCache
from millpond.router.git.relay import Relay
from millpond.router.git.rename_warning import WarningSink
from millpond.router.git.spool import ByteSource, Spool
from millpond.router.proxy.sink import ByteSink


class GitService:
    """Serves fetches, archives and pushes, with failover and keepalives.

    A request that fails raises MillpondError. If the sink has not begun by then, the transport must tell the
    client. If it has, the client has been told in Git's own packets, and the sink is finished. A response
    that breaks off after a node has begun to send it raises nothing: the sink is aborted.
    """

    def __init__(
        self, config: RouterConfig, route_cache: RouteCache, fleet: Fleet, cache: PackCache | None = None
    ) -> None:
        self._route_cache = route_cache
        self._relay = Relay(fleet, cache)
        self._limits = config.git_limits
        self._keepalive_interval = config.keepalive_interval
        self._spool_dir = config.spool_dir
        self._free_space = cache.free_space if cache else None

    async def authorize(
        self,
        caller: Caller,
        name: str,
        *,
        push: bool,
        maybe_prefix: str | None = None,
        can_redirect: bool = False,
    ) -> GitContext:
        """Finds the repository, and checks that the caller may fetch from it or push to it.

        `maybe_prefix` was cut from the front of `name`, and could also be part of the repository's path.

        A renamed repository is also found under its former paths. With `can_redirect`, `advertise` then
        raises `Redirect`, so that the transport can send the client to the new path.
        """
        context = GitContext(
            caller, name, self._route_cache, self._limits, is_push=push, can_redirect=can_redirect
        )
        await context.authorize(maybe_prefix)
        return context

    def spool(self, source: ByteSource) -> Spool:
        """A context manager that makes a request repeatable. The source must enforce the size limit."""
        return Spool(source, self._spool_dir, self._free_space)

    async def advertise(
        self, context: GitContext, sink: ByteSink, send_padding: SendPadding | None = None
    ) -> None:
        """Sends the refs and capabilities with which a fetch or a push begins."""
        fetch_sink = FetchSink(sink, self._keepalive_interval, send_padding, context.caller.arrived_at)
        fetch_sink.expect_listing()
        await self._read(
            context, lambda: None, fetch_sink, lambda: self._relay.advertise(context, fetch_sink)
        )

    async def fetch(
        self,
        context: GitContext,
        request: Spool,
        sink: ByteSink,
        send_padding: SendPadding | None = None,
        send_file: SendFile | None = None,
    ) -> None:
        arrived_at = context.caller.arrived_at
        fetch_sink = FetchSink(sink, self._keepalive_interval, send_padding, arrived_at, send_file)
        await request.fill(math.inf)
        if isinstance(body := request.body(), bytes) and packets.asks_for_refs(body):
            fetch_sink.expect_listing()

        def predict() -> bytes | None:
            return packets.packet_before_pack(body) if isinstance(body, bytes) else None

        await self._read(
            context, predict, fetch_sink, lambda: self._relay.fetch(context, request, fetch_sink)
        )

    async def archive(
        self, context: GitContext, request: Spool, sink: ByteSink, send_padding: SendPadding | None = None
    ) -> None:
        """The whole exchange of `git upload-archive`, which has one round and no advertisement."""
        fetch_sink = FetchSink(sink, self._keepalive_interval, send_padding, context.caller.arrived_at)
        await request.fill(math.inf)
        await self._read(
            context,
            lambda: pktline.ARCHIVE_ACCEPTED,
            fetch_sink,
            lambda: self._relay.archive(context, request, WarningSink(fetch_sink, context)),
        )

    async def push(self, context: GitContext, request: Spool, sink: ByteSink) -> None:
        """Refs that a node rejects are no failure: they are in the report that the sink receives."""
        assert context.is_push, "the context was authorized for reading only"
        await request.fill(len(pktline.FLUSH) + 1)
        if request.body() == pktline.FLUSH:
            # Git tries its credentials with an empty push before it streams a large one.
            await sink.finish()
            return
        try:
            with keepalive.sending(lambda: keepalive.for_push(sink, request, self._keepalive_interval)):
                report = await self._relay.push(context, request)
        except Exception as error:
            if sink.has_begun:
                # Only a push with a side band is sent keepalives, so the error band is there to use.
                failure = client_error(error, repository=context.route.path)
                await sink.finish(await self.push_refusal(failure, request) or refusals.fatal(failure))
                raise failure from None
            raise
        if context.is_renamed and await packets.push_has_sideband(pktline.PacketReader(request.chunks())):
            report = rename_warning.packet_for(context) + report
        await sink.finish(report)

    async def push_refusal(self, error: MillpondError, request: Spool) -> bytes | None:
        """The response in which git shows this error. None if the push did not ask for any that could."""
        return await refusals.for_push(error, request, self._limits)

    async def _read(
        self,
        context: GitContext,
        predict: Predict,
        sink: FetchSink,
        relay: Callable[[], Awaitable[None]],
    ) -> None:
        try:
            with keepalive.sending(
                lambda: sink.send_keepalives(predict, lambda: self._relay.lacks_majority(context))
            ):
                await relay()
        except Exception as error:
            if sink.has_begun:
                failure = client_error(error, repository=context.route.path)
                await sink.finish(refusals.for_fetch(failure))
                raise failure from None
            raise
