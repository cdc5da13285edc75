"""Serves fetches and clones, on any replica. Refs come from memory, and packs from `git upload-pack`."""

from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import structlog

from millpond.cluster.errors import InvalidRequest, MillpondError, ReplicaBehind
from millpond.cluster.git import pktline
from millpond.cluster.rpc.messages import Advertise, GitRequest, SmallListing
from millpond.cluster.rpc.response_copies import Offer
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.state.rejections import require_writable
from millpond.node.context import SetContext
from millpond.node.git.command import GitFailed
from millpond.node.git.fetch_request import FetchRequest
from millpond.node.git.fetch_response import FetchResponse
from millpond.node.partial import needed_blobs
from millpond.node.reads import advertise, sparse_filters
from millpond.node.reads.advertise import Pieces
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.reads.router_copies import RouterCopies
from millpond.node.replicas.applier import Version

log = structlog.get_logger()

_LISTING_CHUNK = 256 * 1024
_PACK_FAILED = "git-pack-objects died with error"
_PACK_KILLED = "pack-objects died of signal"


class _Refused(MillpondError):
    """Git has told the client what is wrong with its request. That response must not be cached."""


@dataclass(frozen=True)
class StreamedBody:
    """A response body that occupies a fetch slot from its first chunk on. Only that one can be an offer."""

    chunks: AsyncGenerator[bytes | memoryview | FileRange | Offer, None]
    size: int | None = None


class UploadPack:
    """Every response that has refs or objects reflects all writes acknowledged before its request."""

    def __init__(self, context: SetContext, cache: PackCache, copies: RouterCopies) -> None:
        self._node = context.node
        self._git = context.git
        self._scratch = context.scratch
        self._admissions = context.admissions
        self._suspects = context.suspects
        self._views = context.views
        self._route_check = context.route_check
        self._lazy_fetcher = context.lazy_fetcher
        self._cache = cache
        self._copies = copies

    async def advertise(self, request: Advertise) -> bytes | StreamedBody:
        route = request.request
        # Only here does git show the text that comes with an HTTP error.
        (self._admissions.pushes if request.push else self._admissions.fetches).require_room(route)
        if not request.push and advertise.asks_for_v2(route.protocol):
            return advertise.capabilities_v2((await self._route_check.confirm(route)).object_format)
        read = self._route_check.for_listing if request.push else self._route_check.for_read
        version = await read(route)
        if request.push:
            require_writable(version.record)
        return self._listing(
            route, await (advertise.for_push if request.push else advertise.for_fetch)(version)
        )

    async def respond(self, route: GitRequest, body: AsyncIterator[bytes]) -> bytes | StreamedBody:
        request = await FetchRequest.begin(body, v2=advertise.asks_for_v2(route.protocol))
        if (arguments := await request.ls_refs_arguments()) is None:
            return StreamedBody(self._fetch(route, request))
        return self._listing(
            route, await advertise.ls_refs(await self._route_check.for_read(route), arguments)
        )

    async def small_listing(self, request: SmallListing) -> bytes:
        """Empty if the listing is so long that it counts as a fetch."""
        route = request.route

        async def body() -> AsyncIterator[bytes]:
            yield request.ls_refs

        listing = await (
            self.respond(route, body()) if request.ls_refs else self.advertise(Advertise(route, request.push))
        )
        return listing if isinstance(listing, bytes) else b""

    def _listing(self, route: GitRequest, pieces: Pieces) -> bytes | StreamedBody:
        async def chunks() -> AsyncGenerator[bytes | memoryview, None]:
            async with self._admissions.fetches.slot(route):
                for piece in pieces:
                    for at in range(0, len(piece), _LISTING_CHUNK):
                        yield piece[at : at + _LISTING_CHUNK]

        size = sum(map(len, pieces))
        return b"".join(pieces) if size <= _LISTING_CHUNK else StreamedBody(chunks(), size)

    async def _fetch(
        self, route: GitRequest, request: FetchRequest
    ) -> AsyncGenerator[bytes | FileRange | Offer, None]:
        async with self._admissions.fetches.slot(route):
            await request.read_to_the_end(self._scratch, route.limits.max_fetch_request_size)
            seen = await self._route_check.for_read(route)
            key = Key.of(route, seen.record, request.digest)
            with self._cache.reader(key, lambda: self._run_git(route, seen, request)) as reader:
                async with aclosing(
                    self._copies.offer(reader, "" if route.incoming else route.caching_router)
                ) as offers:
                    async for offer in offers:
                        yield offer
                with suppress(_Refused):
                    async for piece in reader.pieces():
                        yield piece

    async def _run_git(
        self, route: GitRequest, seen: Version, request: FetchRequest
    ) -> AsyncGenerator[bytes, None]:
        command = ("upload-pack", "--stateless-rpc", ".")
        env = {"GIT_PROTOCOL": "version=2"} if request.v2 else {}
        if seen.record.origin:
            env |= await self._load_for(route, seen, request, env)
        async with self._view(route, seen, request) as (version, view):
            await failpoint("view-opened", self._node)
            with self._suspects.reporting(version.record):
                patterns = await sparse_filters.resolve(self._git, view, request.sparse_names)
                await sparse_filters.require_blobs(self._git, view, patterns)
            async with (
                self._git.stream(view, *command, stdin=request.chunks(), env=env) as output,
                aclosing(self._translating_failures(version, output)) as chunks,
            ):
                async for chunk in chunks:
                    yield chunk

    async def _load_for(
        self, route: GitRequest, seen: Version, request: FetchRequest, env: Mapping[str, str]
    ) -> dict[str, str]:
        """No slot is held while the origin is asked, so a slow one never holds up what is stored."""
        origin, wanted = seen.record.origin, await request.wants()
        assert origin is not None
        if request.sparse_names:
            async with self._view(route, seen, request) as (version, view):
                with self._suspects.reporting(version.record):
                    patterns = await sparse_filters.resolve(self._git, view, request.sparse_names)
            wanted.update(patterns.values())
        await self._lazy_fetcher.provide(await self._require_unchanged(route, seen), wanted)
        async with self._view(route, seen, request) as (version, view):
            needs = await needed_blobs.needs_of(self._git, self._scratch, view, origin, request, env)
        await self._lazy_fetcher.provide(version, needs.blobs)
        return needs.environment

    @asynccontextmanager
    async def _view(
        self, route: GitRequest, seen: Version, request: FetchRequest
    ) -> AsyncIterator[tuple[Version, Path]]:
        async with self._admissions.packs.slot(route):
            # The packs that were live before the wait may be gone.
            version, views = await self._require_unchanged(route, seen), self._views
            if version.record.origin and request.needs_all_refs:
                # A name must mean the same in each run of git, or the wrong blobs would have been loaded.
                version = replace(version, refs=seen.refs)
            async with (
                views.writable(version)
                if request.needs_all_refs
                else views.shared(version, tags=True) as view
            ):
                yield version, view

    async def _require_unchanged(self, route: GitRequest, seen: Version) -> Version:
        version = await self._route_check.latest(route)
        if version.record.configured_at != seen.record.configured_at:
            raise ReplicaBehind(f"{route.path} has just been changed, so who may read it is asked again")
        if version.record.origin and version.record.pruned_at != seen.record.pruned_at:
            raise ReplicaBehind(f"{route.path} has just been repacked, so what it lacks is asked again")
        return version

    async def _translating_failures(
        self, version: Version, output: AsyncIterator[bytes]
    ) -> AsyncGenerator[bytes, None]:
        """Errors are held back: git blames the client for some damage, and the disk for some requests."""
        response, has_sent = FetchResponse(), False
        try:
            async for chunk in output:
                if passed := response.feed(chunk):
                    has_sent = True
                    yield passed
        except GitFailed as failure:
            packing = GitFailed("pack-objects", 128, response.messages) if response.pack_failed else None
            cause = packing.cause if packing and b"fatal: " in response.messages else _cause_of(failure)
            log.info("upload-pack failed", repository=version.record.label, why=cause)
            if failure.suggests_damage or (packing and packing.suggests_damage):
                raise self._suspects.report(version.record) from None
            # Another replica may have more memory, or a sound bitmap.
            if failure.killed or failure.cause.startswith(_PACK_KILLED):
                raise
            if not (has_sent or response.has_error):
                raise InvalidRequest(cause) from None
            yield pktline.sideband(pktline.ERROR_BAND, cause.encode()) if packing else response.rest
            raise _Refused from None
        yield response.rest
        if response.has_error:
            raise _Refused


def _cause_of(failure: GitFailed) -> str:
    """Without the guess at corruption that upload-pack adds to any failure of pack-objects."""
    before, found, _ = failure.cause.partition(_PACK_FAILED)
    return before + found
