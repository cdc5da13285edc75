"""Transfers the leads of storage sets until they are spread evenly over the storages."""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from millpond.cluster.errors import Conflict, MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaFaults, TransferLeadership
from millpond.cluster.runtime.ticks import next_tick
from millpond.router.catalog import storages
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import SetHealth
from millpond.router.fleet.node import Node
from millpond.router.placement.leads import Lead, Transfer, transfers
from millpond.router.recovery.monitor import CatalogMonitor

log = structlog.get_logger()

STEADY_AFTER = 10.0
"""How long a member must have been fit to lead before it is given the lead."""
_INTERVAL = 1.0
_MOST_LAG = 3.0
_LONGEST_BACKOFF = 600.0
_TURN_TIMEOUT = 15.0
_FIRST_WORK_LOST, _MOST_WORK_LOST = 0.5, 30.0
_WORK_LOST_PER_SECOND = 0.2


@dataclass
class _Record:
    """What this router has seen of one set. The times are monotonic."""

    led_at: float = -math.inf
    unfit_at: dict[str, float] = field(default_factory=dict)
    """By storage id."""
    backoffs: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By storage id, when it may be offered the lead again, and how long that wait is."""


class LeaderBalancer:
    """Every router runs one. They take turns, and each decides from polls that it has made during its turn.

    Even leads cost no call and no query.
    """

    def __init__(self, database: Database, fleet: Fleet, monitor: CatalogMonitor) -> None:
        self._database, self._fleet, self._monitor = database, fleet, monitor
        self._records: dict[int, _Record] = {}
        self._declined_since: float | None = None
        """Since when leaders have declined every transfer, because they had work under way."""

    async def run(self) -> None:
        while True:
            await next_tick(_INTERVAL)
            try:
                with suppress(MillpondError):
                    while self.choices(time.monotonic()) and await self._take_turn():
                        pass
            except Exception:
                log.exception("spreading the leads failed")

    async def _take_turn(self) -> bool:
        """Returns whether a lead was transferred."""
        await self._monitor.require_current()
        async with self._database.transaction(_TURN_TIMEOUT) as transaction:
            if not await storages.try_lock_leads(transaction, _TURN_TIMEOUT):
                return False
            await self._poll()
            choices = self.choices(time.monotonic())
            for transfer in choices:
                with suppress(Conflict):
                    return await self._transfer(transfer)
            if choices and self._declined_since is None:
                self._declined_since = time.monotonic()
        return False

    async def _transfer(self, transfer: Transfer) -> bool:
        """Raises Conflict if the leader declines."""
        nodes, record = self._fleet.nodes, self._records[transfer.set_id]
        if transfer.leader not in nodes or transfer.transferee not in nodes:
            return False
        leader, transferee = nodes[transfer.leader].storage, nodes[transfer.transferee].storage
        request = TransferLeadership(transfer.set_id, transferee.id, self._work_that_may_be_lost())
        try:
            await self._fleet.call(leader, calls.TRANSFER_LEADERSHIP, request)
        except Conflict:
            raise
        except MillpondError as error:
            log.info("a leader did not answer the request to transfer", set=transfer.set_id, cause=str(error))
        # Writes wait during each attempt, so one that fails or does not last is repeated ever more rarely.
        now = time.monotonic()
        not_before, wait = record.backoffs.get(transferee.id, (-math.inf, 0))
        wait = STEADY_AFTER if now > not_before + _LONGEST_BACKOFF else min(2 * wait, _LONGEST_BACKOFF)
        record.backoffs[transferee.id] = now + wait, wait
        self._declined_since = None
        await self._poll()
        has_worked = self._fleet.health_now(transfer.set_id).leader_id == transferee.id
        log.info(
            "passed on the lead of a set, to even out the leads"
            if has_worked
            else "could not pass on the lead of a set",
            set=transfer.set_id,
            leader=leader.name,
            transferee=transferee.name,
        )
        return has_worked

    def _work_that_may_be_lost(self) -> float:
        """An overloaded leader always has some slow write, and it needs the transfer most.

        This grows more slowly than work ages, so work that has once been waited for is never cut short.
        """
        waited = 0 if self._declined_since is None else time.monotonic() - self._declined_since
        return min(_FIRST_WORK_LOST + waited * _WORK_LOST_PER_SECOND, _MOST_WORK_LOST)

    async def _poll(self) -> None:
        await asyncio.gather(*(node.poll() for node in list(self._fleet.nodes.values()) if node.online))

    def choices(self, now: float) -> list[Transfer]:
        """Take note of the latest polls, and return the transfers that could be made now, best first."""
        leads, is_electing = [], False
        self._records = {n: each for n, each in self._records.items() if n in self._fleet.topology.sets}
        for set_id in self._fleet.topology.sets:
            health = self._fleet.health_now(set_id)
            record = self._records.setdefault(set_id, _Record())
            record.unfit_at |= {each.id: now for each in health.members if self._is_unfit(set_id, each.id)}
            if leader := health.leader:
                record.led_at = now
                ready = (node for node in health.up if self._is_ready(set_id, health, node, now))
                transferees = frozenset(node.storage.id for node in ready if node is not leader)
                leads.append(Lead(set_id, leader.storage.id, transferees))
            else:
                is_electing |= now - record.led_at < STEADY_AFTER
        # An election changes the counts, and may even them out by itself.
        choices = [] if is_electing else transfers(leads)
        if not choices:
            self._declined_since = None
        return choices

    def _is_unfit(self, set_id: int, storage_id: str) -> bool:
        if storage_id not in self._fleet.nodes or not self._fleet.is_open(storage_id):
            return True
        node = self._fleet.nodes[storage_id]
        # The members of a new set join it a moment apart.
        if (report := node.sets.get(set_id)) is None:
            return False
        faults = report.faults or ReplicaFaults()
        return not node.serves(set_id) or report.avoids_lead or faults.damaged + faults.stuck > 0

    def _is_ready(self, set_id: int, health: SetHealth, node: Node, now: float) -> bool:
        """Whether this member could be given the lead now."""
        record, leader, id = self._records[set_id], health.leader, node.storage.id
        if leader is None or not health.has_majority or leader.sets[set_id].moves:
            return False
        # A member that has only just gone may be restarting, and would then want a lead again.
        if health.state != "healthy" and now - self._fleet.missing_since(health) < STEADY_AFTER:
            return False
        not_before, _ = record.backoffs.get(id, (-math.inf, 0))
        if now < max(not_before, record.unfit_at.get(id, -math.inf) + STEADY_AFTER):
            return False
        history = node.histories[set_id]
        report, earlier = history.latest, history.heard_at - _MOST_LAG
        # A set that takes writes always has some replicas behind, though no more than it has had writes.
        recent_entries = report.applied - (history.applied_by(earlier) or report.applied)
        return (
            report.leader == leader.storage.id
            and report.lacks_entry is None
            and report.applied >= leader.histories[set_id].applied_by(earlier)
            and report.replicas_behind <= recent_entries
        )
