"""Answers fetches and clones, on any replica. Refs come from memory, and packs from `git upload-pack`."""

from collections.abc import AsyncGenerator, Callable
from functools import partial
from itertools import islice

import structlog

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.gates import gate
from millpond.cluster.git import pktline
from millpond.cluster.rpc.messages import Advertise, GitRequest
from millpond.node.access import Access
from millpond.node.git.command import Git, GitFailed
from millpond.node.reads import advertise
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views
from millpond.node.storage.disk import blocking

log = structlog.get_logger()

_MAX_HEADER, _MAX_ARGUMENTS = 256, 4096


class UploadPack:
    def __init__(self, node: str, git: Git, access: Access, views: Views) -> None:
        self._node, self._git, self._access, self._views = node, git, access, views

    async def advertise(self, question: Advertise) -> bytes:
        route = question.request
        if not question.push and advertise.asks_for_v2(route.protocol):
            return advertise.capabilities_v2((await self._access.confirm(route)).object_format)
        version = await self._access.for_read(route)
        return await _render(advertise.for_push if question.push else advertise.for_fetch, version)

    async def answer(self, route: GitRequest, request: bytes) -> AsyncGenerator[bytes, None]:
        version = await self._access.for_read(route)
        v2 = advertise.asks_for_v2(route.protocol)
        if v2 and (arguments := _ls_refs_arguments(request)) is not None:
            yield await _render(partial(advertise.ls_refs, arguments=arguments), version)
            return

        # Git reads the refs only to include tags, and to deepen relative to a ref or to the client's edge.
        deepens = b"deepen-not" in request or b"deepen-relative" in request
        env = {"GIT_PROTOCOL": "version=2"} if v2 else {}
        async with (
            self._views.private(version) if deepens else self._views.shared(version, tags=True) as view
        ):
            await gate("view-opened", self._node)
            async with self._git.stream(
                view, "upload-pack", "--stateless-rpc", ".", stdin=request, env=env
            ) as output:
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
                    log.info("upload-pack failed", repository=route.path, why=failure.cause)
                    if failure.blames_stored_pack or "inflate:" in failure.cause:
                        raise self._access.suspect(version) from None
                    if failure.killed:
                        raise
                    if not (answered or complaint):
                        raise InvalidRequest(failure.cause) from None
                if complaint:
                    yield complaint


async def _render(render: Callable[[Version], bytes], version: Version) -> bytes:
    return await blocking(render, version) if version.refs.is_large else render(version)


def _ls_refs_arguments(request: bytes) -> list[bytes] | None:
    """None if the command is another. The work is bounded, since it is done on the event loop."""
    packets = [line and line.removesuffix(b"\n") for line in islice(pktline.split(request), _MAX_HEADER)]
    if None not in packets or b"command=ls-refs" not in packets[: packets.index(None)]:
        return None
    lines = list(islice(pktline.split(request), packets.index(None), _MAX_ARGUMENTS))
    arguments = [line.removesuffix(b"\n") for line in lines if line is not None]
    # Prefixes are only a hint, so a client that sends too many gets every ref.
    return arguments if lines[-1] is None else [*arguments, b"ref-prefix "]
