"""Keeps the catalog's storages and sets in memory, and polls every node."""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
from millpond.cluster.rpc.client import Interrupted, RpcClient
from millpond.cluster.rpc.messages import Nothing, RouterInfo, Storage, StorageSet
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.catalog import storages
from millpond.router.catalog.database import CatalogUnavailable, Database, require_schema
from millpond.router.catalog.storages import StorageTopology
from millpond.router.fleet.health import SetHealth
from millpond.router.fleet.node import POLL_INTERVAL, Node
from millpond.router.fleet.positions import LogPositions

log = structlog.get_logger()

REFRESH_INTERVAL = 5.0
_UNNAMED = RouterInfo("", format_level=FORMAT_LEVEL)


class Fleet:
    """`topology` is the newest that was read, and `nodes` has one polled Node for each storage in it."""

    def __init__(
        self, database: Database, rpc: RpcClient, background: Background, router: RouterInfo = _UNNAMED
    ) -> None:
        self._database, self._background = database, background
        self.rpc, self.router = rpc, router
        self.positions = LogPositions(database)
        self.topology = StorageTopology({}, {})
        self.nodes: dict[str, Node] = {}
        """By storage id."""
        self._watches: dict[str, asyncio.Task[None]] = {}
        self._refreshes = itertools.count(1)
        self._newest_refresh = 0

    async def health(self, set_id: int) -> SetHealth:
        if set_id not in self.topology.sets and set_id not in self.topology.retired:
            await self.refresh()
        return self.health_now(set_id)

    def health_now(self, set_id: int) -> SetHealth:
        """A retired set has no members, and none of a condemned one's count as up."""
        nodes = {} if set_id in self.topology.condemned else self.nodes
        return SetHealth.of(self.topology.sets.get(set_id, StorageSet(set_id, ())), nodes)

    def missing_since(self, health: SetHealth) -> float:
        """When the last of the members that are missing stopped answering."""
        now, nodes = time.monotonic(), (self.nodes.get(member.id) for member in health.members)
        missing = (node for node in nodes if node and node not in health.up)
        return max((now if node.online else node.silent_since for node in missing), default=now)

    def is_online(self, storage_id: str) -> bool:
        return storage_id in self.nodes and self.nodes[storage_id].online

    def is_open(self, storage_id: str) -> bool:
        """Whether the storage may be given more data."""
        status = self.nodes[storage_id].status
        return status is not None and status.room > 0 and storage_id not in self.topology.draining

    def reported_sets(self) -> dict[int, StorageSet]:
        return {n: each.set for node in self.nodes.values() for n, each in node.sets.items()}

    def unknown_sets(self) -> dict[int, StorageSet]:
        """Those that nodes run and the catalog has never heard of. It was lost, or has gone back in time."""
        return {
            each.id: each
            for each in self.reported_sets().values()
            if each.id not in self.topology.sets and each.id not in self.topology.retired
        }

    async def call(
        self,
        storage: Storage,
        rpc_call: Call[RequestT, ResponseT],
        request: RequestT,
        check: Callable[[], None] | None = None,
    ) -> ResponseT:
        """To one node, for as long as it is online and `check` does not raise."""
        call = asyncio.create_task(self.rpc.call(storage.url, storage.id, rpc_call, request))
        try:
            while not (await asyncio.wait([call], timeout=POLL_INTERVAL))[0]:
                if not self.is_online(storage.id):
                    raise Interrupted(f"{storage.name} is down")
                if check:
                    check()
            return call.result()
        finally:
            call.cancel()

    async def poll_all(self) -> None:
        """Return with what each node says now."""
        await asyncio.gather(*(node.poll() for node in list(self.nodes.values())))

    def poll_now(self, health: SetHealth) -> None:
        for member in health.members:
            if node := self.nodes.get(member.id):
                node.poll_now()

    async def on_announce(self, storage: Storage) -> Nothing:
        if self.topology.storages.get(storage.id) != storage:
            same_name = [node for node in self.nodes.values() if node.storage.name == storage.name]
            # Poll now, since a node that was just stopped in favour of this one may still count as online.
            await asyncio.gather(
                *(node.poll() for node in same_name if node.online and node.storage.id != storage.id)
            )
            answering = [node.storage.id for node in same_name if node.online]
            async with self._database.transaction() as transaction:
                replaced = await storages.register(transaction, storage, answering)
            log.info("storage registered", storage=storage.name, id=storage.id, url=storage.url)
            if replaced:
                log.warning("storage replaced by another data directory", storage=storage.name, id=replaced)
            await self.refresh()
        if (node := self.nodes.get(storage.id)) and not node.online:
            node.poll_now()
        return Nothing()

    async def follow(self, changed: asyncio.Event) -> None:
        """Keep the topology up to date with the changes that other routers make."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(REFRESH_INTERVAL):
                    await changed.wait()
            changed.clear()
            with suppress(CatalogUnavailable):
                await self.refresh()

    async def refresh(self) -> None:
        number = next(self._refreshes)
        async with self._database.connection() as connection:
            await require_schema(connection)
            topology = await storages.topology(connection)
        if number > self._newest_refresh:
            self._newest_refresh = number
            if topology != self.topology:
                self._apply_topology(topology)

    def _apply_topology(self, topology: StorageTopology) -> None:
        self.topology = topology
        self.positions.forget(topology.retired)
        for storage_id in self.nodes.keys() - topology.storages.keys():
            del self.nodes[storage_id]
            self.positions.note_gone(storage_id)
            self._watches.pop(storage_id).cancel()
        for storage in topology.storages.values():
            if storage.id not in self.nodes:
                self.nodes[storage.id] = Node(storage, self.rpc, self.router, self.positions)
                self._watches[storage.id] = self._background.spawn(self.nodes[storage.id].watch())
            sets = tuple(each for each in topology.sets.values() if storage in each.members)
            self.nodes[storage.id].assign(storage, sets, topology.retired_from(storage.id))
