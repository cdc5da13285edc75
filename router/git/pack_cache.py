"""Keeps copies of the responses that nodes have cached, so that a repeated fetch crosses only one link.

It decides nothing about who may read what, or about what is current. A copy is sent only on a node's offer,
which is for one request, and it is dropped when that node drops the response.
"""

import asyncio
import math
import secrets
import shutil
import tempfile
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import response_copies
from millpond.cluster.rpc.messages import Storage
from millpond.cluster.rpc.response_copies import CHECK_INTERVAL, CHECK_TIMEOUT, SMALLEST_COPY, Offer
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.ticks import next_tick
from millpond.router.fleet.fleet import Fleet
from millpond.router.git.packets import WholePackets
from millpond.router.git.response_copy import Part, ResponseCopy
from millpond.router.proxy.stream import Start, batches

log = structlog.get_logger()

_LAST_CHECK_TIMEOUT = 1.0
_MAX_FAILED_CHECKS = 600
_READERS_TIMEOUT = 1.0
_EVICTED_FOR_UNKNOWN_SIZE = 0.25
"""The share of the cache that a copy may evict if it could turn out not to fit."""


@dataclass
class _NextCheck:
    """What one node is to be told, apart from the copies that are kept."""

    offsets: dict[str, int] = field(default_factory=dict)
    """By open offer, how much its client has been sent."""
    dropped: list[str] = field(default_factory=list)
    failures: int = 0
    """In a row."""


@dataclass
class _Evictions:
    """What one copy has evicted, and the share of the cache that it may."""

    share: float = math.inf
    size: int = 0


class PackCache:
    """`size` counts the bytes on disk, those of dropped copies that still have readers included.

    A node is checked for as long as there is a copy or an open offer from it, or a drop to tell it of.
    """

    def __init__(self, fleet: Fleet, folder: Path | None, capacity: int) -> None:
        self._fleet, self._folder, self._capacity = fleet, folder, capacity
        self.router = f"{fleet.router.name} ({secrets.token_hex(4)})" if capacity else ""
        """How the nodes know this cache, which does not outlive the process."""
        self._copies: OrderedDict[str, ResponseCopy] = OrderedDict()
        """By response id, those that a new request may use, the least recently used first."""
        self._open: set[ResponseCopy] = set()
        self._next_checks: dict[str, _NextCheck] = {}
        """By storage id."""
        self._background = Background()
        self._emptying: asyncio.Task[None] | None = None
        self.hits = self.misses = 0

    @property
    def size(self) -> int:
        return sum(each.size for each in self._open)

    async def send(self, node: Storage, offer: Offer, send_part: Callable[[Part], Awaitable[None]]) -> Start:
        """Sends the parts of the copy, if there is room for one. The node is to send what follows."""
        if node.id not in self._next_checks:
            self._next_checks[node.id] = _NextCheck()
            self._background.spawn(self._keep_checking(node.id))
        offsets = self._next_checks[node.id].offsets
        offsets[offer.id] = 0
        try:
            with self._reading(node, offer) as copy:
                if copy:
                    async with aclosing(copy.parts()) as parts:
                        async for part in parts:
                            await send_part(part)
                            offsets[offer.id] += part.file_range.size
        finally:
            resume = response_copies.Resume(offer.id, offsets.pop(offer.id))
        return Start(
            is_whole=copy is not None and copy.is_whole and resume.offset == copy.length,
            resume=lambda: self._fleet.rpc.call(node.url, node.id, response_copies.RESUME, resume),
        )

    async def free_space(self) -> None:
        """Drops every copy, and returns when the space is free. The readers get the rest from their nodes."""
        if self._emptying is None or self._emptying.done():
            self._emptying = self._background.spawn(self._empty())
        await asyncio.wait([self._emptying])

    async def close(self) -> None:
        """Tells the nodes, or a purge would report that this router may still have its copies."""
        await self._background.close()
        self._drop(list(self._copies))
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHECK_TIMEOUT):
                await asyncio.gather(*map(self._check, list(self._next_checks)))

    async def _empty(self) -> None:
        if copies := list(self._open):
            log.warning("emptying the pack cache, because spool_dir is full", bytes=self.size)
        self._drop(list(self._copies))
        for copy in copies:
            copy.close()
        await asyncio.gather(*(copy.wait_closed(_READERS_TIMEOUT) for copy in copies))

    @contextmanager
    def _reading(self, node: Storage, offer: Offer) -> Iterator[ResponseCopy | None]:
        if copy := self._copies.get(offer.response_id):
            self.hits += 1
            self._copies.move_to_end(offer.response_id)
        else:
            self.misses += 1
            evictions = _Evictions() if offer.is_final else _Evictions(_EVICTED_FOR_UNKNOWN_SIZE)
            if not self._make_room(offer.size, evictions):
                yield None
                return
            copy = self._begin_copy(node, offer, evictions)
        copy.readers += 1
        try:
            yield copy
        except OSError as error:
            if not isinstance(error, ConnectionError | TimeoutError):
                self._drop_copy(offer.response_id, copy)
            raise
        finally:
            copy.readers -= 1
            if not copy.readers and copy.writer and copy.writer.cancel():
                self._drop_copy(offer.response_id, copy)
            self._free_if_unused(offer.response_id, copy)

    def _begin_copy(self, node: Storage, offer: Offer, evictions: _Evictions) -> ResponseCopy:
        def end(_: object) -> None:
            copy.end()
            self._free_if_unused(offer.response_id, copy)

        copy = self._copies[offer.response_id] = ResponseCopy(node.id, self._folder)
        self._open.add(copy)
        copy.writer = self._background.spawn(self._write(node, offer, copy, evictions))
        copy.writer.add_done_callback(end)
        return copy

    async def _write(self, node: Storage, offer: Offer, copy: ResponseCopy, evictions: _Evictions) -> None:
        """If it stops early, each reader gets the rest from the node, and the next request starts afresh."""
        request, packets = response_copies.CopyResponse(offer.id), WholePackets()
        try:
            async with self._fleet.rpc.stream(node.url, node.id, response_copies.COPY, request) as response:
                async for pieces in batches(response):
                    if whole := packets.take(pieces):
                        if not self._make_room(sum(map(len, whole)), evictions):
                            return
                        await copy.append(whole, ends_in_sideband=packets.in_sideband)
            copy.is_whole = not packets.rest()
        except MillpondError:
            pass  # The fetches meet the same failure, and report it.
        except OSError as error:
            log.warning("cannot write to the pack cache", cause=error.strerror)
        finally:
            if not copy.is_whole or copy.length < SMALLEST_COPY:
                self._drop_copy(offer.response_id, copy)

    def _make_room(self, size: int, evictions: _Evictions) -> bool:
        """Drops copies that have no reader, if that makes `size` fit. Half the room is left to the spool."""
        try:
            free = shutil.disk_usage(self._folder or tempfile.gettempdir()).free
        except OSError:
            free = 0
        taken = self.size
        limit = min(self._capacity, (free + taken) // 2)
        excess, freed, victims = taken + size - limit, 0, []
        for response_id, copy in self._copies.items():
            if freed >= excess:
                break
            if not copy.readers and evictions.size + freed + copy.size <= evictions.share * max(limit, 1):
                victims.append(response_id)
                freed += copy.size
        if size and freed < excess:
            return False
        self._drop(victims)
        evictions.size += freed
        return freed >= excess

    async def _keep_checking(self, storage_id: str) -> None:
        next_check = self._next_checks[storage_id]
        while True:
            await next_tick(CHECK_INTERVAL)
            self._make_room(0, _Evictions())
            while await self._check(storage_id):
                pass
            if not (next_check.offsets or next_check.dropped or self._kept_from(storage_id)):
                del self._next_checks[storage_id]
                return

    async def _check(self, storage_id: str) -> bool:
        """Returns whether the node has had copies dropped, and may be waiting to hear of that."""
        next_check, kept = self._next_checks[storage_id], self._kept_from(storage_id)
        if storage_id not in self._fleet.nodes:
            self._drop(kept)
            next_check.dropped.clear()
            return False
        node, dropped = self._fleet.nodes[storage_id].storage, tuple(next_check.dropped)
        request = response_copies.CheckCopies(self.router, kept, dropped, next_check.offsets)
        try:
            outdated = await self._fleet.rpc.call(
                node.url, node.id, response_copies.CHECK, request, CHECK_TIMEOUT
            )
        except MillpondError:
            # A purge could not reach these copies through that node.
            self._drop(kept)
            next_check.failures += 1
            if next_check.failures >= _MAX_FAILED_CHECKS:
                next_check.dropped.clear()
            return False
        next_check.failures = 0
        del next_check.dropped[: len(dropped)]
        next_check.dropped += (each for each in outdated.response_ids if each not in self._copies)
        self._drop(outdated.response_ids)
        return bool(outdated.response_ids)

    def _kept_from(self, storage_id: str) -> tuple[str, ...]:
        return tuple(key for key, each in self._copies.items() if each.storage_id == storage_id)

    def _drop(self, response_ids: Iterable[str]) -> None:
        """Current readers go on."""
        for response_id in response_ids:
            if copy := self._copies.pop(response_id, None):
                self._next_checks[copy.storage_id].dropped.append(response_id)
                self._free_if_unused(response_id, copy)

    def _drop_copy(self, response_id: str, copy: ResponseCopy) -> None:
        if self._copies.get(response_id) is copy:
            self._drop([response_id])

    def _free_if_unused(self, response_id: str, copy: ResponseCopy) -> None:
        if copy.has_ended and not copy.readers and self._copies.get(response_id) is not copy:
            self._open.discard(copy)
            copy.close()
