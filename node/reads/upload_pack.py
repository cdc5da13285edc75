"""Answers fetches and clones, on any replica. Refs come from memory, and packs from `git upload-pack`."""

import hashlib
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from itertools import islice

import structlog

from millpond.cluster.errors import InvalidRequest, MillpondError, ReplicaBehind, TooLarge
from millpond.cluster.gates import gate
from millpond.cluster.git import pktline
from millpond.cluster.rpc.messages import Advertise, GitRequest
from millpond.cluster.state.records import Repository
from millpond.node.access import Access
from millpond.node.admission import Admissions
from millpond.node.git.command import Git, GitFailed
from millpond.node.reads import advertise
from millpond.node.reads.advertise import Pieces
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views
from millpond.node.storage.disk import blocking

log = structlog.get_logger()

_MAX_HEADER, _MAX_ARGUMENTS = 256, 4096
_READ_BEFORE_ADMISSION = 256 * 1024


class _Refused(MillpondError):
    """Git has told the client what is wrong with its request. That answer is not to be kept."""


class UploadPack:
    def __init__(
        self, node: str, git: Git, access: Access, views: Views, admissions: Admissions, cache: PackCache
    ) -> None:
        self._node, self._git, self._access, self._views = node, git, access, views
        self._admissions, self._cache = admissions, cache

    async def advertise(self, question: Advertise) -> Pieces:
        route = question.request
        # Only here does git show the text that comes with an HTTP error.
        (self._admissions.pushes if question.push else self._admissions.fetches).require_room(route)
        if not question.push and advertise.asks_for_v2(route.protocol):
            return [advertise.capabilities_v2((await self._access.confirm(route)).object_format)]
        version = await self._access.for_read(route)
        return await (advertise.for_push if question.push else advertise.for_fetch)(version)

    async def answer(
        self, route: GitRequest, body: AsyncIterator[bytes]
    ) -> Pieces | AsyncGenerator[bytes, None]:
        request = bytearray()
        await _read(body, request, _READ_BEFORE_ADMISSION)
        arguments = _ls_refs_arguments(bytes(request)) if advertise.asks_for_v2(route.protocol) else None
        if arguments is not None:
            async for _ in body:
                pass
            return await advertise.ls_refs(await self._access.for_read(route), arguments)
        return self._fetch(route, request, body)

    async def _fetch(
        self, route: GitRequest, start: bytearray, rest: AsyncIterator[bytes]
    ) -> AsyncGenerator[bytes, None]:
        async with self._admissions.fetches.slot(route):
            await _read(rest, start, pktline.MAX_FETCH_REQUEST)
            if len(start) > pktline.MAX_FETCH_REQUEST:
                raise TooLarge(f"a fetch request may have at most {pktline.MAX_FETCH_REQUEST >> 20} MiB")
            request, v2 = bytes(start), advertise.asks_for_v2(route.protocol)
            start.clear()
            is_long = len(request) > _READ_BEFORE_ADMISSION
            digest = await blocking(_essence, request, v2) if is_long else _essence(request, v2)
            record = (await self._access.for_read(route)).record
            key = Key(route.set_id, record.id, record.epoch, record.generation, digest)
            try:
                async with aclosing(
                    self._cache.answer(key, lambda: self._run_git(route, record, request, v2))
                ) as pieces:
                    async for piece in pieces:
                        yield piece
            except _Refused:
                return

    async def _run_git(
        self, route: GitRequest, seen: Repository, request: bytes, v2: bool
    ) -> AsyncGenerator[bytes, None]:
        # Git reads the refs only to include tags, and to deepen relative to a ref or to the client's edge.
        deepens = b"deepen-not" in request or b"deepen-relative" in request
        env = {"GIT_PROTOCOL": "version=2"} if v2 else {}
        async with self._admissions.packs.slot(route):
            # The packs that were live before the wait may be gone.
            version = await self._access.latest(route)
            if version.record.configured_at != seen.configured_at:
                raise ReplicaBehind(f"{route.path} has just been changed, so who may read it is asked again")
            async with (
                self._views.private(version) if deepens else self._views.shared(version, tags=True) as view
            ):
                await gate("view-opened", self._node)
                async with (
                    self._git.stream(
                        view, "upload-pack", "--stateless-rpc", ".", stdin=request, env=env
                    ) as said,
                    aclosing(self._judged(version, said)) as chunks,
                ):
                    async for chunk in chunks:
                        yield chunk

    async def _judged(self, version: Version, output: AsyncIterator[bytes]) -> AsyncGenerator[bytes, None]:
        answered, complaint = False, b""
        try:
            async for chunk in output:
                # Git blames the client for an object that it cannot read, so errors are held back.
                if complaint or (not answered and chunk[4:8] == b"ERR "):
                    complaint += chunk
                else:
                    answered = True
                    yield chunk
        except GitFailed as failure:
            log.info("upload-pack failed", repository=version.record.label, why=failure.cause)
            if failure.blames_stored_pack or "inflate:" in failure.cause:
                raise self._access.suspect(version) from None
            if failure.killed:
                raise
            if not (answered or complaint):
                raise InvalidRequest(failure.cause) from None
        else:
            if not complaint:
                return
        yield complaint
        raise _Refused


async def _read(body: AsyncIterator[bytes], into: bytearray, limit: int) -> None:
    """To the end, or until there is more than the limit."""
    while len(into) <= limit and (chunk := await anext(body, None)) is not None:
        into += chunk


def _header(request: bytes) -> list[bytes]:
    """The packets of a v2 request before its arguments. The work is bounded, as it is on the event loop."""
    packets: list[bytes] = []
    for packet in islice(pktline.split(request), _MAX_HEADER):
        if packet is None:
            return packets
        packets.append(packet)
    return []


def _essence(request: bytes, v2: bool) -> bytes:
    """A digest that clients of different versions share."""
    header = _header(request) if v2 else []
    digest = hashlib.sha256(bytes([v2]))
    for packet in header:
        if not packet.startswith((b"agent=", b"session-id=")):
            digest.update(pktline.packet(packet))
    digest.update(memoryview(request)[sum(len(packet) + 4 for packet in header) :])
    return digest.digest()


def _ls_refs_arguments(start: bytes) -> list[bytes] | None:
    """None if the command is another. `start` is the whole request, unless it is very long."""
    header = _header(start)
    if b"command=ls-refs" not in (packet.removesuffix(b"\n") for packet in header):
        return None
    arguments: list[bytes] = []
    size = 0
    for packet in islice(pktline.split(start), len(header) + 1, None):
        if packet is None:
            break
        arguments.append(packet.removesuffix(b"\n"))
        size += len(packet) + 4
        if len(arguments) >= _MAX_ARGUMENTS or size > _READ_BEFORE_ADMISSION // 2:
            # Prefixes are only a hint, so a client that sends too many gets every ref.
            return [*arguments, b"ref-prefix "]
    return arguments
