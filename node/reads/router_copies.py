"""Offers cached responses to routers, and knows which router has a copy of which."""

import asyncio
import secrets
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field

from millpond.cluster.errors import InvalidRequest, Unavailable
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.rpc.response_copies import (
    CHECK_INTERVAL,
    CHECK_TIMEOUT,
    SMALLEST_COPY,
    CheckCopies,
    CopyResponse,
    Offer,
    OutdatedCopies,
    Resume,
)
from millpond.cluster.runtime.response_writer import FileRange
from millpond.node.reads.pack_cache import PackCache, Reader

_REMEMBERED_FOR = 3600.0
_LOOK_EVERY = 0.05


@dataclass
class _OpenOffer:
    """A fetch that has passed its checks, and keeps its slot while the router sends its own copy."""

    router: str
    reader: Reader
    is_resumed: bool = False
    heard_of: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass
class _Copies:
    """Every response of which one router may have a copy. One leaves only when the router says so."""

    response_ids: set[str] = field(default_factory=set)
    heard_at: float = 0.0


class RouterCopies:
    """One for the node. A copy is of use only while the pack cache has its response."""

    def __init__(self, cache: PackCache, idle_timeout: float) -> None:
        self._cache = cache
        self._timeout = idle_timeout + 2 * CHECK_INTERVAL
        self._offers: dict[str, _OpenOffer] = {}
        self._routers: dict[str, _Copies] = {}

    async def offer(self, reader: Reader, router: str) -> AsyncGenerator[Offer, None]:
        """Yields an offer if one pays, and ends once `reader` is at the first byte that the client lacks."""
        if not (router and reader.is_hit):
            return
        # A failure before the first byte must still have its own status.
        await reader.wait()
        if not reader.may_be_copied(SMALLEST_COPY):
            return
        offer_id = secrets.token_hex(16)
        offer = self._offers[offer_id] = _OpenOffer(router, reader)
        try:
            yield Offer(offer_id, reader.response_id, reader.response_size, reader.response_has_ended)
            while not offer.is_resumed:
                async with asyncio.timeout(self._timeout):
                    await offer.heard_of.wait()
                offer.heard_of.clear()
        finally:
            del self._offers[offer_id]

    async def copy(self, request: CopyResponse) -> AsyncGenerator[bytes | FileRange, None]:
        offer = self._open_offer(request.offer_id)
        self._heard_from(offer.router).response_ids.add(offer.reader.response_id)
        async with aclosing(self._cache.stored_part(offer.reader)) as pieces:
            async for piece in pieces:
                yield piece

    async def resume(self, request: Resume) -> Nothing:
        offer = self._open_offer(request.offer_id)
        offer.reader.skip_to(request.offset)
        if offer.reader.at != request.offset:
            raise InvalidRequest(f"the answer cannot be resumed at byte {request.offset}")
        offer.is_resumed = True
        offer.heard_of.set()
        return Nothing()

    async def check(self, request: CheckCopies) -> OutdatedCopies:
        for offer_id, offset in request.offsets.items():
            if (offer := self._offers.get(offer_id)) and not offer.is_resumed:
                offer.reader.skip_to(offset)
                offer.heard_of.set()
        copies = self._heard_from(request.router)
        copies.response_ids = copies.response_ids.difference(request.dropped).union(request.kept)
        return OutdatedCopies(tuple(copies.response_ids - self._cache.response_ids))

    async def wait_until_dropped(self) -> list[str]:
        """Waits for the copies that are outdated now. Returns the routers that may still have one."""
        self._forget_silent_routers()
        began, current = time.monotonic(), self._cache.response_ids
        outdated = {router: copies.response_ids - current for router, copies in self._routers.items()}
        while True:
            left = {
                router: min(copies.heard_at, began) + CHECK_TIMEOUT
                for router, copies in self._routers.items()
                if not copies.response_ids.isdisjoint(outdated.get(router, ()))
            }
            if time.monotonic() >= max(left.values(), default=0):
                return sorted(left)
            await asyncio.sleep(_LOOK_EVERY)

    def _open_offer(self, offer_id: str) -> _OpenOffer:
        offer = self._offers.get(offer_id)
        if offer is None or offer.is_resumed:
            raise Unavailable("the fetch has ended on this node")
        return offer

    def _heard_from(self, router: str) -> _Copies:
        self._forget_silent_routers()
        copies = self._routers.setdefault(router, _Copies())
        copies.heard_at = time.monotonic()
        return copies

    def _forget_silent_routers(self) -> None:
        long_ago = time.monotonic() - _REMEMBERED_FOR
        self._routers = {router: each for router, each in self._routers.items() if each.heard_at > long_ago}
