"""Serves `git archive --remote`, on any replica, with a fetch's slots and its cache."""

import asyncio
import hashlib
import os
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from dataclasses import replace
from pathlib import Path

import structlog

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import InvalidRequest, MillpondError, ReplicaBehind, TooLarge
from millpond.cluster.git import pktline
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.response_writer import FileRange
from millpond.node.context import SetContext
from millpond.node.git import promisor
from millpond.node.git.command import GitFailed
from millpond.node.git.ids import Ids, empty_tree_id
from millpond.node.git.quarantine import start_of
from millpond.node.reads.archive_request import MAX_SIZE, ArchiveRequest
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.reads.upload_pack import StreamedBody
from millpond.node.replicas.applier import Version

log = structlog.get_logger()

_HELD_BACK = 1024 * 1024
_MEMORY = 2 * 1024**3
"""Git holds a file of up to 512 MiB in memory, and for a zip a compressed copy too."""

_NOT_THE_CAUSE = re.compile(r"(?<=is outside repository) at .*|^invalid object .*; (?=pathspec ')", re.DOTALL)
"""The view's folder, and what git says of a promised blob that it passes while it looks for a path."""
_ADDED_FILE = rb"^:0+ 1[02]\d{4} 0+ ([0-9a-f]+) A\t"
_ATTRIBUTE_MAGIC = re.compile(rb":\(.*attr:", re.DOTALL)


class UploadArchive:
    """Git itself decides what may be named: a ref or a folder in it, and never an object's id.

    `timeout` limits each silence of git, which a few small trees can keep busy for ever.
    """

    def __init__(self, context: SetContext, cache: PackCache, timeout: float) -> None:
        self._context = context
        self._git = context.git.limited(_MEMORY)
        self._cache = cache
        self._timeout = timeout

    async def respond(self, route: GitRequest, body: AsyncIterator[bytes]) -> StreamedBody:
        return StreamedBody(self._send(route, await start_of(body, MAX_SIZE)))

    async def _send(self, route: GitRequest, body: bytes) -> AsyncGenerator[bytes | FileRange, None]:
        async with self._context.admissions.fetches.slot(route):
            # First, since even a refusal would reveal that a stale route's repository exists.
            seen = await self._context.route_check.for_read(route)
            request = ArchiveRequest.parse(body)
            now = int(time.time()) if request.depends_on_time else 0
            digest = b"archive %d %b" % (now, hashlib.sha256(request.packets).digest())
            key = Key.of(route, seen.record, digest)
            async with aclosing(
                self._cache.get_or_run(key, lambda: self._run_git(route, seen, request))
            ) as pieces:
                async for piece in pieces:
                    yield piece

    async def _run_git(
        self, route: GitRequest, seen: Version, request: ArchiveRequest
    ) -> AsyncGenerator[bytes, None]:
        if seen.record.origin and not request.has(b"list"):
            await self._load_for(route, seen, request)
        async with self._view(route, seen) as (_, view):
            await failpoint("view-opened", self._context.node)
            # Until a byte has gone out, another replica can take over, and a refusal has its own status.
            held: bytearray | None = bytearray(pktline.ARCHIVE_ACCEPTED)
            try:
                with self._explaining(seen, request):
                    async with aclosing(self._packets(view, request)) as packets:
                        async for chunk in packets:
                            if held is None:
                                yield chunk
                            elif len(held := held + chunk) >= _HELD_BACK:
                                yield bytes(held)
                                held = None
            except (InvalidRequest, TooLarge) as error:
                if held is not None:
                    raise
                yield pktline.sideband(pktline.ERROR_BAND, f"{error}\n".encode())
        yield bytes(held or b"") + pktline.FLUSH

    async def _packets(self, view: Path, request: ArchiveRequest) -> AsyncGenerator[bytes, None]:
        # `git upload-archive` only puts this command's output in a side band. It would start the command
        # before a limit on memory could be set, and pass on messages that name the view's folder.
        quiet = request.without_verbose().packets
        async with self._git.stream(view, "upload-archive--writer", ".", stdin=quiet) as output:
            while chunk := await self._next(output):
                yield pktline.sideband(pktline.DATA_BAND, chunk)
        if request.has(b"verbose") and not request.has(b"list"):
            # The names come only in that side band. The same work has just stayed within the limit.
            async with self._git.stream(view, "upload-archive", ".", stdin=request.packets) as output:
                reader = pktline.PacketReader(output)
                for _ in pktline.split(pktline.ARCHIVE_ACCEPTED):
                    await reader.read()
                while packet := await asyncio.wait_for(reader.read(), self._timeout):
                    if packet[0] == pktline.PROGRESS_BAND:
                        yield pktline.packet(packet)

    async def _next(self, output: AsyncIterator[bytes]) -> bytes:
        async with asyncio.timeout(self._timeout):
            return await anext(output, b"")

    async def _load_for(self, route: GitRequest, seen: Version, request: ArchiveRequest) -> None:
        """No slot for git is held while the origin is asked, so a slow one never holds up what is stored."""
        async with self._view(route, seen) as (version, view):
            with self._explaining(seen, request):
                async with asyncio.timeout(self._timeout):
                    blobs = await self._blobs_for(view, version, request)
        await self._context.lazy_fetcher.provide(version, blobs)

    async def _blobs_for(self, view: Path, version: Version, request: ArchiveRequest) -> Ids:
        """All that git may read. It would take absent attributes for none, and write another archive."""
        name, *pathspecs = request.operands
        is_ref = await self._parsed(view, name.partition(b":")[0], "--symbolic-full-name")
        oid = is_ref and await self._parsed(view, name)
        if not (tree := oid and await self._parsed(view, oid + b"^{tree}")):
            # Git is about to refuse it.
            return Ids()
        if not pathspecs or any(map(_ATTRIBUTE_MAGIC.match, pathspecs)):
            blobs = await promisor.absent_below(self._git, view, tree + b"\n")
        else:
            blobs = Ids()
            empty_tree = empty_tree_id(version.record.object_format).decode()
            for wanted in (pathspecs, [b":(glob)**/.gitattributes"]):
                command = ("diff-tree", "-r", empty_tree, tree.decode(), "--", *map(os.fsdecode, wanted))
                blobs.add(await promisor.collect(self._git, view, command, b"", None, _ADDED_FILE))
        if mailmap := await self._parsed(view, b"HEAD:.mailmap"):
            blobs.add([mailmap])
        return blobs

    async def _parsed(self, view: Path, name: bytes, *options: str) -> bytes:
        """What `git rev-parse` makes of the name, or nothing."""
        command = ("rev-parse", "--quiet", "--verify", *options, "--end-of-options", os.fsdecode(name))
        try:
            return (await self._git.run(view, *command)).strip()
        except GitFailed as failure:
            if failure.killed:
                raise
            return b""

    @asynccontextmanager
    async def _view(self, route: GitRequest, seen: Version) -> AsyncIterator[tuple[Version, Path]]:
        """With the refs of `seen`, and the packs that are live after the wait for a slot."""
        async with self._context.admissions.packs.slot(route):
            version = await self._context.route_check.latest(route)
            before, now = seen.record, version.record
            if (before.configured_at, before.pruned_at) != (now.configured_at, now.pruned_at):
                raise ReplicaBehind(f"{route.path} has just been changed or pruned, so it is read again")
            version = replace(version, refs=seen.refs)
            async with self._context.views.writable(version) as view:
                yield version, view

    @contextmanager
    def _explaining(self, version: Version, request: ArchiveRequest) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise _too_much(f"{self._timeout:g} s (browse_timeout)") from None
        except GitFailed as failure:
            log.info("upload-archive failed", repository=version.record.label, why=failure.cause)
            raise self._error_for(failure, version, request) from None

    def _error_for(self, failure: GitFailed, version: Version, request: ArchiveRequest) -> MillpondError:
        if failure.crashed:
            return TooLarge("this archive has folders that are nested too deeply for git")
        if failure.killed:
            return failure
        # Git's refusal of such a path begins with that path, and so can read like any of its messages.
        may_be_outside = any(b".." in each for each in request.operands[1:])
        if failure.suggests_damage and not may_be_outside:
            return self._context.suspects.report(version.record)
        if failure.is_out_of_memory and "pathspec '" not in failure.cause:
            return _too_much(f"{in_units(_MEMORY)} of memory")
        return InvalidRequest(_NOT_THE_CAUSE.sub("", failure.cause))


def _too_much(limit: str) -> TooLarge:
    return TooLarge(f"this archive takes more than {limit}; ask for less, or make it in a clone")
