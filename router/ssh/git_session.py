"""One fetch, push or archive over SSH, as calls of the Git path."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.runtime.daemon import together
from millpond.router.config import RouterConfig
from millpond.router.errors import client_error
from millpond.router.git import refusals
from millpond.router.git.context import GitContext
from millpond.router.git.relay import SMALL_PUSH
from millpond.router.git.service import GitService
from millpond.router.git.spool import ByteSource, Spool
from millpond.router.ssh.channel import Channel
from millpond.router.ssh.negotiation import Advertisement, Negotiation, RoundEnd
from millpond.router.ssh.requests import ClientStream, Joined, PushBody, Section, Silent, SizeLimit
from millpond.router.ssh.responses import Response, Rewriter

T = TypeVar("T")

PRE_PUSH_FACTOR = 12
"""Git's pre-push hook, such as an LFS upload, follows the advertisement. It gets this many idle timeouts."""


class GitSession:
    """A method that fails tells the client, and then raises MillpondError.

    Each round is authorized again, as each request is over HTTP, so an open session outlives no revocation.
    """

    def __init__(
        self,
        config: RouterConfig,
        git: GitService,
        channel: Channel,
        authorize: Callable[[], Awaitable[GitContext]],
    ) -> None:
        self._config, self._git, self._channel, self._authorize = config, git, channel, authorize
        self._stream = ClientStream(channel)
        self._response = Response(channel)
        """The one in progress, or the next."""

    async def fetch(self) -> None:
        is_v2 = "version=2" in self._channel.git_protocol.split(":")
        await self._explaining(self._fetch_v2 if is_v2 else self._fetch_v0)

    async def archive(self) -> None:
        async def run() -> None:
            await self._authorize()
            await self._round(self._git.archive, Section(self._stream, self._fetch_limit()))

        await self._explaining(run)

    async def push(self) -> None:
        if not await self._explaining(self._begin_push):
            return
        body = PushBody(self._stream, SizeLimit("max_push_size", self._config.max_push_size))
        with self._git.spool(body) as spool:
            try:
                # The pack comes a moment after the commands, and a push that is whole takes a shorter way.
                await spool.fill(SMALL_PUSH + 1)
                await self._git.push(await self._authorize(), spool, self._response)
            except Exception as error:
                failure = client_error(error)
                await self._refuse_push(failure, spool, body)
                raise failure from None
            await self._drain(spool, body)

    async def _begin_push(self) -> bool:
        await self._advertise()
        return await self._stream.has_request(PRE_PUSH_FACTOR * self._config.idle_timeout)

    async def _refuse_push(self, failure: MillpondError, spool: Spool, body: PushBody) -> None:
        report = b""
        if not self._response.has_begun and not (
            report := await self._git.push_refusal(failure, spool) or b""
        ):
            self._channel.say(str(failure))
        # A long report waits for the client, which may be waiting to send the rest of its pack.
        await together([Response(self._channel).finish(report), self._drain(spool, body)])

    async def _drain(self, spool: Spool, body: PushBody) -> None:
        await spool.stop()
        if not isinstance(spool.failure, Silent):
            with suppress(MillpondError, TimeoutError):
                async with asyncio.timeout(self._config.idle_timeout):
                    await body.drain()

    async def _fetch_v2(self) -> None:
        await self._advertise()
        has_more = await self._stream.has_request()
        while has_more:
            await self._round(self._git.fetch, Section(self._stream, self._fetch_limit()))
            try:
                has_more = await self._stream.has_request()
            except Silent:
                # An old git is silent while it indexes its pack, and then wants to see a success.
                return

    async def _fetch_v0(self) -> None:
        await self._advertise()
        if not await self._stream.has_request():
            return
        negotiation, limit = Negotiation(), self._fetch_limit()
        with self._git.spool(Section(self._stream, limit, negotiation.rewrite_want)) as wants:
            await wants.fill(float("inf"))
            if negotiation.deepens:
                await self._round(self._git.fetch, Joined(wants.chunks(), b""))
            while end := await self._haves(negotiation, limit):
                if negotiation.needs_node(end):
                    await self._round(
                        self._git.fetch, Joined(wants.chunks(), negotiation.request(end)), negotiation
                    )
                else:
                    await self._channel.write([negotiation.end_of_round()])
                if end == "done":
                    return

    async def _haves(self, negotiation: Negotiation, limit: SizeLimit) -> RoundEnd | None:
        """None if the client hangs up between two rounds, as it may once it knows enough."""
        if await self._stream.has_ended():
            return None
        while True:
            for packet in await self._stream.packets():
                if end := negotiation.note(limit.count(packet)):
                    return end

    async def _advertise(self) -> None:
        context = await self._authorize()
        await self._respond(partial(self._git.advertise, context), Advertisement())

    async def _round(
        self,
        call: Callable[[GitContext, Spool, Response], Awaitable[None]],
        request: ByteSource,
        rewriter: Rewriter | None = None,
    ) -> None:
        with self._git.spool(request) as spool:
            await spool.fill(float("inf"))
            await self._respond(partial(call, await self._authorize(), spool), rewriter)

    async def _respond(self, call: Callable[[Response], Awaitable[None]], rewriter: Rewriter | None) -> None:
        self._response = response = Response(self._channel, rewriter)
        await call(response)
        if response.is_closed:
            raise ConnectionResetError
        if response.is_aborted:
            failure = Unavailable("the response broke off; try again")
            self._channel.say(str(failure))
            raise failure
        self._response = Response(self._channel)

    async def _explaining(self, run: Callable[[], Awaitable[T]]) -> T:
        try:
            return await run()
        except ConnectionError:
            raise
        except Exception as error:
            failure = client_error(error)
            if not self._response.has_begun:
                await Response(self._channel).finish(refusals.for_fetch(failure))
            raise failure from None

    def _fetch_limit(self) -> SizeLimit:
        return SizeLimit("max_fetch_request_size", self._config.max_fetch_request_size)
