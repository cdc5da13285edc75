"""Watches whether the database still knows all that the nodes do. Every router runs it.

A database that has gone back in time shows it in two ways. It lacks a change that a node's watermark names,
or its checksum of a set's names differs from that of the set's log.
"""

import asyncio
import time
from collections.abc import Collection
from contextlib import suppress

import structlog

from millpond.cluster.api import models
from millpond.cluster.errors import CatalogLost, Conflict, MillpondError, Unavailable
from millpond.cluster.rpc.messages import CatalogPosition
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.ticks import tick_or_wake
from millpond.cluster.state import trash
from millpond.router.catalog import storages, watermarks
from millpond.router.catalog.database import Database, require_schema
from millpond.router.catalog.watermarks import CatalogState
from millpond.router.fleet.catalog_problem import CatalogProblem
from millpond.router.fleet.fleet import Fleet
from millpond.router.recovery.catalog_repair import CatalogRepair
from millpond.router.recovery.errors import CatalogBehind, WrongDatabase
from millpond.router.recovery.node_watermarks import NodeWatermarks

log = structlog.get_logger()

_INTERVAL = 0.5
_SETTLING_TIME = 2.0
"""How long checksums may differ. A node's report can be older than the last change."""
_COMPARE_AGAIN_AFTER = 30.0
_WAIT_FOR_COMPARISON = 5.0
_EXPIRE_EVERY = 3600.0
_BEING_COMPARED = "the catalog is being compared with the storages' logs; try again shortly"


class CatalogMonitor:
    """Keeps the newest known state of the catalog, and refuses work while that cannot be trusted.

    From weakest to strongest, the checks are `require_own_database`, `require_not_behind`, `require_current`,
    `require_nothing_unlisted` and `require_all_listed`. Each includes the ones before it.
    """

    def __init__(self, database: Database, fleet: Fleet) -> None:
        self._database = database
        self._fleet = fleet
        self._node_watermarks = NodeWatermarks(fleet)
        self._state: CatalogState | None = None
        self._lost: str | None = None
        """Why the database seems not to be this cluster's. Only an operator can put that right."""
        self._is_checked = False
        """The database has been checked against some node's watermark since this router started."""
        self._had_online_node = False
        """Some node was online all through the check that last decided `_lost`."""
        self._uncompared: set[int] = set()
        """The sets that the database had when this router started, until each is compared with its log."""
        self._differs_since: dict[tuple[int, int, int], float] = {}
        self._last_tried: tuple[object, float] = (None, 0.0)
        self._comparing, self._publishing = asyncio.Lock(), asyncio.Lock()
        self._wake, self._pass_finished = asyncio.Event(), asyncio.Event()

    async def require_current(self) -> None:
        """Before an id is given out, or a path is taken for free."""
        await self.require_not_behind()
        if self._fleet.topology.sets and not self._is_checked:
            raise CatalogBehind(
                "no storage has answered since this router started, so it cannot tell whether the database "
                "is up to date; start the nodes"
            )

    async def require_not_behind(self) -> None:
        """As far as the nodes that are up can tell."""
        await self.check()
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_COMPARISON):
                while self._awaits_comparison and not self._lost:
                    self._pass_finished.clear()
                    self._wake.set()
                    await self._pass_finished.wait()
        if obstacle := self._obstacle():
            raise (WrongDatabase if self._lost else CatalogBehind)(obstacle)
        if self._awaits_comparison:
            raise CatalogBehind(_BEING_COMPARED)

    async def require_all_listed(self) -> None:
        """For a caller that relies on the catalog to list every repository, such as a backup."""
        await self.require_nothing_unlisted()
        if discrepancies := self._discrepancies():
            raise CatalogBehind(discrepancies[0])

    async def require_nothing_unlisted(self) -> None:
        """Until the first node has answered, nobody can tell an empty database from a lost one."""
        await self.require_current()
        if not (self._fleet.topology.sets or self._had_online_node):
            raise WrongDatabase(
                "no storage has answered yet, so the database may not be this cluster's; start the nodes"
            )

    async def require_own_database(self) -> None:
        """The database may lag, but it is this cluster's, and is not half restored."""
        await self.check()
        if self._lost:
            raise WrongDatabase(self._lost)

    def require_ready(self) -> None:
        """From what is known already. Raises CatalogLost only if an operator has to act."""
        if obstacle := self._obstacle():
            raise (CatalogLost if self._lost or self._missing_nodes() else Unavailable)(obstacle)
        if self._fleet.unknown_sets():
            raise Unavailable(_BEING_COMPARED)

    async def check(self) -> None:
        """One query, unless the database has gone back. Its ids are then moved on before this returns."""
        await self._wait_for_first_polls()
        online = {node for node in self._fleet.nodes.values() if node.online}
        seen = self._node_watermarks.positions() | ({self._state.position} if self._state else set())
        async with self._database.connection() as connection:
            await require_schema(connection)
            state = await watermarks.state(connection, seen)
        if state.lacks_changes:
            state = await self._begin_recovery(seen)
        is_another = self._state is None or self._state.position.cluster_id != state.position.cluster_id
        # Another router may have just made the unknown sets.
        if is_another or self._fleet.unknown_sets():
            await self._fleet.refresh()
        self._lost = await self._why_lost(state.position.cluster_id)
        self._had_online_node = not online.isdisjoint(self._fleet.nodes.values())
        self._is_checked |= self._had_online_node
        known = self._state.position if self._state else None
        if known is None:
            self._uncompared = {each.id for each in state.sets}
        if (
            not known
            or known.cluster_id != state.position.cluster_id
            or known.change <= state.position.change
        ):
            self._state = state

    def note_change(self) -> None:
        self._wake.set()

    async def publish(self) -> None:
        """Have the nodes that are up remember the database's latest change."""
        with suppress(MillpondError):
            async with self._publishing:
                verified = self._node_watermarks.by_node()
                await self.check()
                if self._state and not self._lost:
                    await self._node_watermarks.publish(self._database, self._state.position, verified)

    async def recover(self) -> models.Recovered:
        """Rebuild the catalog from the nodes, on an operator's order. Repeat it when more are up."""
        await self._fleet.refresh()
        await self._fleet.poll_all()
        if not self._fleet.nodes:
            raise Conflict("no node has announced itself yet; start the nodes, and try again")
        async with self._comparing:
            await self.check()
            assert self._state is not None
            if clash := self._clash():
                raise Conflict(clash)
            stored, cluster_id = await self._node_watermarks.read(), None
            if self._lost:
                own = self._state.position.cluster_id
                # The empty database's own is the latest, and knows nothing.
                foreign = (each for each in stored if each.position.cluster_id != own)
                newest = max(foreign, key=lambda each: each.position.at, default=None)
                cluster_id = (newest or self._state).position.cluster_id
                stored = [each for each in stored if each.position.cluster_id == cluster_id]
            outcome = await CatalogRepair(self._database, self._fleet, stored, forced=True).run(cluster_id)
            self._uncompared -= outcome.read
        await self.publish()
        added = [
            each.summary
            for each in outcome.differences.written
            if each.summary.id in outcome.differences.added and trash.is_live(each.summary.path)
        ]
        networks = {each.network.id for each in added if each.network}
        return models.Recovered(outcome.added_sets, len(added), len(networks), outcome.warnings)

    async def acknowledge(self) -> None:
        async with self._database.transaction() as transaction:
            await watermarks.acknowledge(transaction)
        await self.check()

    def problems(self) -> list[CatalogProblem]:
        found = [
            CatalogProblem("unavailable", text)
            for text in filter(None, [self._obstacle(), *self._discrepancies()])
        ]
        if self._state and (when := self._state.went_back_at):
            text = (
                f"the database went back in time, as noticed at {when:%Y-%m-%d %H:%M:%S} UTC. Tokens that "
                "were revoked and webhooks that were deleted may be back, and newer ones are gone. Check "
                "`millpond token list` and the webhooks, and then run `millpond acknowledge-restore`"
            )
            found.append(CatalogProblem("healthy", text))
        return found

    async def run(self) -> None:
        expired_at = time.monotonic()
        while True:
            self._wake.clear()
            try:
                with suppress(MillpondError):
                    await self.publish()
                    await failpoint("catalog-checked", "router")
                    await self._compare_if_due()
                    if time.monotonic() - expired_at > _EXPIRE_EVERY:
                        expired_at = time.monotonic()
                        async with self._database.connection() as connection:
                            await watermarks.expire(connection)
            except Exception:
                log.exception("cannot compare the catalog with the logs")
            self._pass_finished.set()
            await tick_or_wake(_INTERVAL, self._wake, at_least=_INTERVAL / 10)

    async def _wait_for_first_polls(self) -> None:
        for node in list(self._fleet.nodes.values()):
            # A storage that is replaced meanwhile is polled no more.
            while not node.polled.is_set() and self._fleet.nodes.get(node.storage.id) is node:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_INTERVAL):
                        await node.polled.wait()

    async def _begin_recovery(self, seen: Collection[CatalogPosition]) -> CatalogState:
        stored = await self._node_watermarks.read()
        async with self._database.transaction() as transaction:
            await storages.lock_topology(transaction)
            # Another router may have been quicker.
            if (state := await watermarks.state(transaction, seen)).lacks_changes:
                log.warning("the database has gone back in time; revoked tokens may be back")
                cluster_id = state.position.cluster_id
                highest = max(each.change for each in seen if each.cluster_id == cluster_id)
                await watermarks.skip_ids(transaction, [{"catalog_changes_change_id_seq": highest}])
                own = [each for each in stored if each.position.cluster_id == cluster_id]
                await watermarks.begin_recovery(transaction, own)
            state = await watermarks.state(transaction, ())
        await self._fleet.refresh()
        self._wake.set()
        return state

    async def _why_lost(self, cluster_id: str) -> str | None:
        topology, positions = self._fleet.topology, self._node_watermarks.positions()
        has_no_sets = not (topology.sets or topology.retired)
        is_foreign = any(each.cluster_id != cluster_id for each in positions)
        is_own = any(each.cluster_id == cluster_id for each in positions)
        sets = set(self._fleet.unknown_sets())
        if is_foreign and has_no_sets and not sets:
            sets = {each.id for mark in await self._node_watermarks.read() for each in mark.sets}
        # A node without data may have been given an empty database's watermark before the others spoke up.
        is_empty = has_no_sets and (is_foreign or not is_own)
        if sets and (is_empty or (is_foreign and not is_own)):
            return (
                f"the database has never heard of storage set {min(sets)}, which the nodes run. If the "
                "routers use the wrong database, correct `database_url`. If it was lost, run "
                "`millpond recover-catalog`"
            )
        return self._clash()

    def _clash(self) -> str | None:
        topology = self._fleet.topology
        for node in self._fleet.nodes.values():
            for set_id, report in node.sets.items():
                live = {each.id for each in topology.sets.get(set_id, report.set).members}
                if topology.former_members.get(set_id, live) != {each.id for each in report.set.members}:
                    return (
                        f"the catalog has another storage set {set_id} than {node.storage.name}. Correct "
                        "`database_url`, or point it at an empty database and run `millpond recover-catalog`"
                    )
        return None

    def _obstacle(self) -> str | None:
        if self._lost or not self._unchecked_sets():
            return self._lost
        if names := self._missing_nodes():
            return (
                "the database has gone back in time, and cannot be brought up to date while a storage set "
                f"lacks a majority. Start {', '.join(names)}; if they are gone for good, run "
                "`millpond recover-catalog`"
            )
        return "the database has gone back in time, and is being brought up to date; try again shortly"

    def _unchecked_sets(self) -> set[int]:
        return (
            {each.id for each in self._state.sets if each.recovery == "unchecked"} if self._state else set()
        )

    def _missing_nodes(self) -> list[str]:
        healths = map(self._fleet.health_now, self._unchecked_sets())
        return sorted({name for each in healths if each.state == "unavailable" for name in each.down})

    def _discrepancies(self) -> list[str]:
        sets = self._state.sets if self._state else ()
        return [f"storage set {each.id}: {each.discrepancy}" for each in sets if each.discrepancy]

    @property
    def _awaits_comparison(self) -> bool:
        """Whether a comparison that could be made now is outstanding."""
        sets = self._state.sets if self._state else ()
        available = {each.id for each in sets if self._fleet.health_now(each.id).state != "unavailable"}
        unchecked = self._unchecked_sets()
        return bool(
            self._fleet.unknown_sets()
            or available & self._uncompared
            or (unchecked and unchecked <= available)
        )

    async def _compare_if_due(self) -> None:
        if self._lost or self._state is None:
            return
        now = time.monotonic()
        due = set()
        facts = []
        differs_since = {}
        for each in self._state.sets:
            health = self._fleet.health_now(each.id)
            if health.state == "unavailable" or health.leader is None:
                continue
            report = health.leader.sets[each.id]
            # The first release reports no checksum, so there a change of its count has to do.
            theirs, ours = (report.names_checksum, each.names_checksum)
            if theirs is None:
                theirs, ours = report.repositories, each.repositories
            facts.append((each, theirs))
            if theirs != ours and not each.is_changing:
                key = (each.id, theirs, ours)
                differs_since[key] = self._differs_since.get(key, now)
                if now - differs_since[key] > _SETTLING_TIME:
                    due.add(each.id)
            if theirs == ours and report.names_checksum is not None:
                self._uncompared.discard(each.id)
            if each.id in self._uncompared or each.recovery or each.discrepancy:
                due.add(each.id)
        self._differs_since = differs_since
        unknown = sorted(self._fleet.unknown_sets())
        tried, when = self._last_tried
        if (due or unknown) and (tried != (facts, unknown) or now - when > _COMPARE_AGAIN_AFTER):
            is_known_to_differ = any(each.recovery or each.discrepancy for each in self._state.sets)
            async with self._comparing:
                # The node that reports an unknown set may have come online since the last check.
                await self.require_own_database()
                read = await self._compare(unknown, must_write=bool(unknown) or is_known_to_differ)
            self._uncompared -= read
            if due <= read:
                self._last_tried = (facts, unknown), time.monotonic()
            await self.publish()

    async def _compare(self, unknown: Collection[int], *, must_write: bool) -> set[int]:
        """Return the sets that were read."""
        if not must_write and (read := await CatalogRepair(self._database, self._fleet, ()).agreeing_sets()):
            return read
        stored = await self._node_watermarks.read()
        return (await CatalogRepair(self._database, self._fleet, stored, new_sets=unknown).run()).read
