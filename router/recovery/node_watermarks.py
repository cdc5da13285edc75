"""The copies of the database's watermark that the nodes keep."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc.messages import CatalogPosition, Nothing
from millpond.cluster.rpc.recovery import KEEP_WATERMARK, READ_WATERMARK, Watermark
from millpond.router.catalog import watermarks
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.node import Node

_RESPONSE_TIMEOUT = 2.0


class NodeWatermarks:
    """Reads the nodes' watermarks, and sends each node the database's when it differs."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._latest: Watermark | None = None
        """The last that this router has read from the database. Nodes of the first release keep none."""
        self._sent: dict[Node, tuple[CatalogPosition | None, CatalogPosition]] = {}
        """What each node reported, and what it has been sent since."""

    def by_node(self) -> dict[Node, CatalogPosition | None]:
        nodes = self._fleet.nodes.values()
        return {node: node.status.watermark for node in nodes if node.status and node.status.version}

    def positions(self) -> set[CatalogPosition]:
        return set(filter(None, self.by_node().values()))

    async def read(self) -> list[Watermark]:
        async def ask(node: Node) -> Watermark | None:
            with suppress(MillpondError):
                url, id = node.storage.url, node.storage.id
                return (
                    await self._fleet.rpc.call(url, id, READ_WATERMARK, Nothing(), _RESPONSE_TIMEOUT)
                ).watermark
            return None

        return list(filter(None, [self._latest, *await asyncio.gather(*map(ask, self.by_node()))]))

    async def publish(
        self, database: Database, position: CatalogPosition, verified: Mapping[Node, CatalogPosition | None]
    ) -> None:
        """Only to nodes whose own watermark has been checked, since this one takes its place."""
        if foreign := [p for p in verified.values() if p and p.cluster_id != position.cluster_id]:
            ids = [each.ids for each in await self.read() if each.position in foreign]
            async with database.transaction() as transaction:
                last = await watermarks.last_ids(transaction)
                if any(value > last.get(name, value) for each in ids for name, value in each.items()):
                    await watermarks.skip_ids(transaction, ids)
                    position = (await watermarks.state(transaction, ())).position
        if self._latest is None or self._latest.position != position:
            async with database.connection() as connection:
                self._latest = await watermarks.read(connection, position)
        watermark = self._latest

        async def send(node: Node, reported: CatalogPosition | None) -> None:
            if reported != position and self._sent.get(node) != (reported, position):
                with suppress(MillpondError):
                    url, id = node.storage.url, node.storage.id
                    await self._fleet.rpc.call(url, id, KEEP_WATERMARK, watermark, _RESPONSE_TIMEOUT)
                    self._sent[node] = reported, position

        self._sent = {node: sent for node, sent in self._sent.items() if node in verified}
        await asyncio.gather(*(send(*each) for each in verified.items()))
