"""Keeps the catalog's storages and sets in memory, with a watch on every node."""

import asyncio
import itertools
from contextlib import suppress

import structlog

from millpond.cluster.daemon import Background
from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import Nothing, Storage
from millpond.router.catalog import storages
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.storages import Layout
from millpond.router.fleet.health import SetHealth
from millpond.router.fleet.node import Node

log = structlog.get_logger()

REFRESH_INTERVAL = 5.0


class Fleet:
    def __init__(self, database: Database, rpc: RpcClient, background: Background) -> None:
        self._database, self._background = database, background
        self.rpc = rpc
        self.layout = Layout({}, {})
        self.nodes: dict[str, Node] = {}
        """By storage id."""
        self._watches: dict[str, asyncio.Task[None]] = {}
        self._readings = itertools.count(1)
        self._newest_reading = 0

    async def health(self, set_id: int) -> SetHealth:
        if set_id not in self.layout.sets:
            await self.refresh()
        if set_id not in self.layout.sets:
            raise Unavailable(f"the storage set {set_id} is not in the catalog")
        return SetHealth.of(self.layout.sets[set_id], self.nodes)

    def poll_now(self, health: SetHealth) -> None:
        for member in health.members:
            if node := self.nodes.get(member.id):
                node.poll_now()

    async def on_announce(self, storage: Storage) -> Nothing:
        if self.layout.storages.get(storage.id) != storage:
            async with self._database.transaction() as transaction:
                replaced = await storages.register(transaction, storage)
            log.info("storage registered", storage=storage.name, id=storage.id, url=storage.url)
            if replaced:
                log.warning("storage replaced by a new data directory", storage=storage.name, id=replaced)
            await self.refresh()
        if (node := self.nodes.get(storage.id)) and not node.online:
            node.poll_now()
        return Nothing()

    async def follow(self, changed: asyncio.Event) -> None:
        """Take in what other routers do."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(REFRESH_INTERVAL):
                    await changed.wait()
            changed.clear()
            with suppress(CatalogUnavailable):
                await self.refresh()

    async def refresh(self) -> None:
        reading = next(self._readings)
        async with self._database.connection() as connection:
            layout = await storages.layout(connection)
        if reading > self._newest_reading:
            self._newest_reading = reading
            if layout != self.layout:
                self._adopt(layout)

    def _adopt(self, layout: Layout) -> None:
        self.layout = layout
        for storage_id in self.nodes.keys() - layout.storages.keys():
            del self.nodes[storage_id]
            self._watches.pop(storage_id).cancel()
        for storage in layout.storages.values():
            if storage.id not in self.nodes:
                self.nodes[storage.id] = Node(storage, self.rpc)
                self._watches[storage.id] = self._background.spawn(self.nodes[storage.id].watch())
            sets = tuple(each for each in layout.sets.values() if storage in each.members)
            self.nodes[storage.id].assign(storage, sets)
