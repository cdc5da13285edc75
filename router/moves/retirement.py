"""Retires storage sets that hold nothing, since each costs its members heartbeats."""

import time

import structlog

from millpond.cluster.runtime.failpoints import failpoint
from millpond.router.catalog import decommission, watermarks
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

_EMPTY_FOR = 10.0


class Retirement:
    """Remembers since when each set has been unused, and forgets that as soon as it is used again."""

    def __init__(self, database: Database, fleet: Fleet, monitor: CatalogMonitor) -> None:
        self._database, self._fleet, self._monitor = database, fleet, monitor
        self._unused_since: dict[int, float] = {}
        self._published: set[int] = set()
        """Of the retired sets that nodes still run, those for which this router has sent a new watermark."""

    async def retire_idle(self) -> None:
        # The router that retired one may have stopped before it sent the watermark.
        if (lingering := self._lingering()) - self._published:
            await self._publish()
        self._published = lingering
        async with self._database.connection() as connection:
            unused = await decommission.unused(connection)
        now = time.monotonic()
        self._unused_since = {set_id: self._unused_since.get(set_id, now) for set_id in unused}
        for set_id, since in self._unused_since.items():
            if now - since > _EMPTY_FOR:
                await self._retire(set_id, if_reserved=False)

    async def retire_sets_of(self, storage_id: str) -> bool:
        """Returns whether the storage is now in no set."""
        await self._fleet.poll_all()
        # A storage that has just come back has an old watermark, and gets no other once it is removed.
        if self._lingering():
            await self._publish()
        members_of = {
            each.id: {member.id for member in each.members} for each in self._fleet.topology.sets.values()
        }
        retired = [
            await self._retire(set_id, if_reserved=True)
            for set_id, members in members_of.items()
            if storage_id in members
        ]
        return all(retired)

    async def _retire(self, set_id: int, *, if_reserved: bool) -> bool:
        """The nodes must report it empty too, since the catalog may be from an old backup."""
        reports = [node.sets[set_id] for node in self._fleet.nodes.values() if set_id in node.sets]
        # A member that has diverged never sees the repositories leave, and keeps its copy whatever happens.
        reports = [report for report in reports if not report.has_diverged]
        lost = all(
            member.id not in self._fleet.nodes for member in (await self._fleet.health(set_id)).members
        )
        led = any(report.leader for report in reports)
        if any(report.repositories or report.moves for report in reports) or not (reports or lost):
            return False
        async with self._database.transaction() as transaction:
            # Without a leader nobody can vouch for the log, so the nodes keep their folders.
            retired = await decommission.retire(transaction, set_id, keep=not led, if_reserved=if_reserved)
        if retired:
            log.info("retiring a storage set, because it is empty", set=set_id)
            await failpoint("set-retired", "router")
            await self._publish()
            await self._fleet.refresh()
        return retired

    def _lingering(self) -> set[int]:
        """The retired sets that some node still runs, perhaps because its watermark does not list them."""
        running = {set_id for node in self._fleet.nodes.values() for set_id in node.sets}
        return {set_id for set_id in running if self._fleet.topology.retired.get(set_id) is False}

    async def _publish(self) -> None:
        """Send a watermark that lists all retirements. The last one lacks any that committed late."""
        async with self._database.connection() as connection:
            await watermarks.advance(connection)
        await self._monitor.publish()
