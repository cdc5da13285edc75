"""A client of Git's HTTP protocols: the smart one in versions 0, 1 and 2, and the dumb one.

It stands in for `git fetch` so that a pack meets the same limits as a push's while it streams in, and so
that redirects and credentials go only where they may. Its parts are in `origin/`.
"""

import gzip
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, closing

from millpond.cluster.errors import OriginFailed
from millpond.cluster.git.pktline import PacketReader
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.records import Origin
from millpond.node.git.origin import responses
from millpond.node.git.origin.capabilities import Capabilities
from millpond.node.git.origin.failures import Failures, HttpFailure, OriginRefused, RequestTooLarge
from millpond.node.git.origin.lfs_client import LfsClient
from millpond.node.git.origin.refs import OriginRefs
from millpond.node.git.origin.responses import Greeting
from millpond.node.git.origin.timeouts import Timeouts
from millpond.node.git.origin.transport import GIT_VERSION, Body, Transport

_AGENT = f"{GIT_VERSION}.millpond".encode()
_FEW_HAVES = 256
_WORTH_COMPRESSING = 1024
_TOO_LARGE = 413
_ABOUT_THE_REQUEST = (400, 403, _TOO_LARGE, 422, 500)
_LONGEST_HEAD_FILE = 8192


@asynccontextmanager
async def connect(origin: Origin, secret: ClusterSecret, timeouts: Timeouts) -> AsyncIterator["OriginClient"]:
    credentials = sealing.unseal(secret, origin.credentials) if origin.credentials else None
    is_locked_out = bool(origin.credentials and not credentials)
    failures = Failures(origin.url)
    transport = Transport(origin.url, credentials, timeouts, failures, is_locked_out=is_locked_out)
    try:
        with closing(await transport.discover()) as body:
            with failures.of_the_protocol():
                greeting = await responses.read_greeting(PacketReader(body), body.content_type, _AGENT)
            yield OriginClient(transport, failures, greeting, body.close)
    finally:
        await transport.close()


class OriginClient:
    """One conversation with an origin. Every failure is an OriginFailed that names the origin."""

    def __init__(
        self, transport: Transport, failures: Failures, greeting: Greeting, end_greeting: Callable[[], None]
    ) -> None:
        self._transport = transport
        self._failures = failures
        self._greeting = greeting
        self._end_greeting = end_greeting
        """Called before any other request, since an origin may serve only one at a time."""
        self.object_format = greeting.object_format
        self.is_dumb = greeting.capabilities is None
        """Then it has `file`, and no `pack`."""

    @property
    def credentials_were_refused(self) -> bool:
        """If so, it has shown only the refs that it shows to anyone."""
        return self._transport.credentials_were_refused

    def require_filters(self) -> None:
        if not self._capabilities.has_filters:
            raise self.failure("does not support filters (uploadpack.allowFilter); import it whole")
        if not self._capabilities.gives_any_object:
            raise self.failure("does not give objects by id (uploadpack.allowAnySHA1InWant); import it whole")

    async def list_refs(self, max_refs: int) -> OriginRefs:
        """It can be called once, before `pack`."""
        found = OriginRefs(self.object_format)

        async def take(lines: AsyncIterator[bytes], add: Callable[[bytes], None]) -> None:
            with self._failures.of_the_protocol():
                async for line in lines:
                    add(line)
                    if len(found.refs) > max_refs:
                        raise self.failure(f"has more than {max_refs:,} refs (max_refs_per_push)")

        if self.is_dumb:
            await take(self._greeting.ref_lines, lambda line: found.add_advertised(line, b"\t"))
            found.add_head_file(await self.small_file("HEAD", _LONGEST_HEAD_FILE))
        elif self._capabilities.version == 2:
            async with self._post(self._capabilities.ls_refs()) as body:
                await take(responses.lines(PacketReader(body)), found.add_listed)
        else:
            found.head_target = self._capabilities.head_target
            await take(self._greeting.ref_lines, found.add_advertised)
        return found

    async def pack(
        self, wants: Sequence[bytes], haves: Sequence[bytes] = (), filter_spec: str | None = None
    ) -> AsyncGenerator[bytes, None]:
        """Stream a pack of the wanted objects. `haves` has the most useful first.

        The pack may be thin only without a filter, because with one the bases may be missing here.
        """
        # An origin that limits a request's size, or insists on thin packs, gets one that is more like git's.
        few = () if filter_spec else haves[:_FEW_HAVES]
        tries = [(haves, False), (haves, True), *([(few, True)] if len(few) < len(haves) else [])]
        failure: OriginFailed | None = None
        for offered, compressed in tries:
            thin = not (filter_spec and offered)
            request = await blocking(self._capabilities.fetch, wants, offered, filter_spec, thin=thin)
            compressed = compressed and len(request) > _WORTH_COMPRESSING
            if failure and offered is haves and not compressed:
                continue
            has_begun = False
            try:
                async with aclosing(self._fetch(request, compressed=compressed)) as chunks:
                    async for chunk in chunks:
                        has_begun = True
                        yield chunk
                return
            except HttpFailure as error:
                if error.http_status not in _ABOUT_THE_REQUEST:
                    raise
                is_too_large = error.http_status == _TOO_LARGE
                failure = RequestTooLarge(str(error)) if is_too_large else failure or error
            except OriginRefused as error:
                if has_begun or thin:
                    raise (failure or error) from None
                failure = failure or error
        assert failure is not None
        raise failure

    def file(self, path: str) -> AbstractAsyncContextManager[Body]:
        """One of a dumb origin's files. It raises HttpFailure if the origin does not give it."""
        self._end_greeting()
        return self._transport.request(path)

    async def small_file(self, path: str, limit: int) -> bytes:
        """Empty if it is missing, or longer than the limit."""
        data = bytearray()
        try:
            async with self.file(path) as body:
                async for chunk in body:
                    data += chunk
                    if len(data) > limit:
                        return b""
        except HttpFailure as error:
            if not error.means_missing:
                raise
        return bytes(data)

    def lfs(self) -> LfsClient:
        self._end_greeting()
        return LfsClient(self._transport, self._failures)

    def failure(self, what: str, kind: type[OriginFailed] = OriginFailed) -> OriginFailed:
        return self._failures.make(what, kind)

    @property
    def _capabilities(self) -> Capabilities:
        if self._greeting.capabilities is None:
            raise self.failure(
                "speaks only Git's dumb protocol, and so does not support filters; import it whole"
            )
        return self._greeting.capabilities

    async def _fetch(self, request: bytes, *, compressed: bool) -> AsyncGenerator[bytes, None]:
        data = await blocking(gzip.compress, request) if compressed else request
        async with self._post(data, compressed=compressed) as body:
            with self._failures.of_the_protocol():
                reader, is_banded = PacketReader(body), self._capabilities.bands_every_line
                async for chunk in responses.pack_in(reader, bands_every_line=is_banded):
                    body.timeout = self._transport.timeouts.in_pack
                    yield chunk

    def _post(self, data: bytes, *, compressed: bool = False) -> AbstractAsyncContextManager[Body]:
        self._end_greeting()
        headers = {
            "Content-Type": "application/x-git-upload-pack-request",
            "Accept": "application/x-git-upload-pack-result",
        }
        if version := self._capabilities.version:
            headers["Git-Protocol"] = f"version={version}"
        if compressed:
            headers["Content-Encoding"] = "gzip"
        return self._transport.request("git-upload-pack", headers, data)
