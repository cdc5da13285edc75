"""Reads every log's repositories, and brings the catalog in line with them where that is safe."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.recovery import Watermark
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import trash
from millpond.cluster.state.records import Move
from millpond.router.catalog import mirrors, row_repair, storages, watermarks
from millpond.router.catalog.database import Connection, Database
from millpond.router.catalog.row_repair import Contents
from millpond.router.catalog.watermarks import Recovery, SetState
from millpond.router.fleet.fleet import Fleet
from millpond.router.recovery.comparison import Differences, compare

log = structlog.get_logger()

_TIMEOUT = 3600.0
_MOST_NAMED = 3
_ADVICE = (
    "Either the database or all of the set's storages went back in time. If a storage with newer data "
    "exists, start it. To take the logs as they are, run `millpond recover-catalog`"
)
_SKIPPED = (
    "it may have repositories that the catalog does not list. Start its nodes. If only some return, run "
    "`millpond recover-catalog` again; if none can, give the set up with `millpond accept-dataloss`"
)


@dataclass
class Outcome:
    read: set[int] = field(default_factory=set)
    """The sets whose logs were compared."""
    added_sets: int = 0
    differences: Differences = field(default_factory=Differences)
    warnings: list[str] = field(default_factory=list)


class CatalogRepair:
    """One run. With `forced`, an operator has said that the nodes are right, even without a majority.

    Otherwise it fails on an unknown storage set outside `new_sets`, which the caller knows to be its own.
    """

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        stored_watermarks: Collection[Watermark],
        *,
        forced: bool = False,
        new_sets: Collection[int] = (),
    ) -> None:
        self._database = database
        self._fleet = fleet
        self._stored_watermarks = stored_watermarks
        self._forced = forced
        self._new_sets = new_sets
        self._outcome = Outcome()

    async def agreeing_sets(self) -> set[int]:
        """Empty if any may differ. It locks nothing, so a change under way can pass for a difference."""
        async with self._database.connection(_TIMEOUT) as connection:
            _, differences = await self._compare(connection, await self._states(connection))
        return set() if differences.in_names or differences.written else self._outcome.read

    async def run(self, cluster_id: str | None = None) -> Outcome:
        """`cluster_id` is given to rebuild a lost catalog, and becomes the new one's."""
        async with self._database.transaction(_TIMEOUT) as transaction:
            await row_repair.lock(transaction)
            if cluster_id:
                await self._rebuild(transaction, cluster_id)
            await self._reconcile(transaction)
        await self._fleet.refresh()
        return self._outcome

    async def _rebuild(self, transaction: Connection, cluster_id: str) -> None:
        before = await storages.topology(transaction)
        await watermarks.take_identity(transaction, cluster_id)
        await self._add_unknown_sets(transaction)
        await watermarks.begin_recovery(transaction, self._stored_watermarks)
        # No token or webhook of the lost database is in this one.
        await watermarks.acknowledge(transaction)
        self._outcome.added_sets = len((await storages.topology(transaction)).sets) - len(before.sets)

    async def _reconcile(self, transaction: Connection) -> None:
        states = await self._states(transaction)
        is_recovering = any(each.recovery for each in states.values())
        if has_new_sets := await self._add_unknown_sets(transaction):
            states = await self._states(transaction)
        if not is_recovering and (has_new_sets or (await self._compare(transaction, states))[1].is_log_ahead):
            log.warning("the database has gone back in time; revoked tokens may be back")
            await watermarks.begin_recovery(transaction, self._stored_watermarks)
            states, is_recovering = await self._states(transaction), True
        catalog, found = await self._compare(transaction, states)
        unread = states.keys() - self._outcome.read
        await self._skip_used_ids(transaction, states, found)

        logs_are_right = is_recovering or self._forced or not found.in_names
        # Until every set has been read, a repository that its own set lacks may have moved to another.
        removed = found.absent if logs_are_right and (self._forced or not unread) else set()
        if logs_are_right:
            await row_repair.apply(transaction, removed, found.written)
            for summary in found.mirrors:
                await mirrors.follow(transaction, summary)
            self._report(catalog, found, removed, unread)
        doubts = {} if logs_are_right else _doubts(catalog, found)
        undecided = {catalog.rows[id].set_id for id in found.absent - removed}
        for set_id, state in states.items():
            recovery: Recovery | None = None
            discrepancy = _some([*doubts.get(set_id, ()), *found.conflicts.get(set_id, ())])
            if set_id in unread and self._forced and state.recovery == "unchecked":
                recovery, discrepancy = "skipped", _SKIPPED
            elif set_id in unread:
                recovery, discrepancy = state.recovery, state.discrepancy
            elif set_id in undecided:
                recovery = state.recovery
            elif logs_are_right and set_id in found.conflicts:
                recovery = "conflicted"
            await row_repair.record_outcome(transaction, set_id, recovery, discrepancy)
        self._outcome.differences = found

    async def _add_unknown_sets(self, transaction: Connection) -> bool:
        topology = await storages.topology(transaction)
        reported = self._fleet.reported_sets()
        unknown = sorted(reported.keys() - topology.sets.keys() - topology.retired.keys(), reverse=True)
        if not (self._forced or set(unknown) <= set(self._new_sets)):
            raise Unavailable("a node has reported another storage set meanwhile")
        added = sum([await storages.restore_set(transaction, reported[set_id]) for set_id in unknown])
        self._outcome.added_sets += added
        return added > 0

    async def _states(self, connection: Connection) -> dict[int, SetState]:
        return {each.id: each for each in (await watermarks.state(connection, ())).sets}

    async def _skip_used_ids(
        self, transaction: Connection, set_ids: Collection[int], found: Differences
    ) -> None:
        """For nodes of the first release, which keep no watermark."""
        used = {
            "storage_sets_set_id_seq": max(set_ids, default=0),
            "repository_ids": max((each.summary.id for each in found.written), default=0),
            "placement_epochs": max((each.summary.epoch for each in found.written), default=0),
        }
        last = await watermarks.last_ids(transaction)
        if found.added or any(highest > last[name] for name, highest in used.items()):
            await watermarks.skip_ids(transaction, [used])

    async def _compare(
        self, connection: Connection, live: Mapping[int, SetState]
    ) -> tuple[Contents, Differences]:
        responses = await asyncio.gather(*map(self._inventory, live.values()))
        inventories = {n: each for n, each in zip(live, responses, strict=True) if each is not None}
        catalog = await row_repair.contents(connection)
        logs: dict[int, list[m.Summary]] = {}
        in_transit = set()
        for set_id, inventory in inventories.items():
            logs[set_id] = list(inventory.repositories)
            for move, summaries in inventory.handed_off:
                if move.epoch in catalog.open_epochs:
                    in_transit |= {each.id for each in summaries}
                elif move.epoch not in catalog.move_epochs and self._may_be_pending(move):
                    # Until the target has adopted it, a network that was handed off is listed only here.
                    logs[set_id] += summaries
        self._outcome.read = set(logs)
        last_id = (await watermarks.last_ids(connection))["repository_ids"]
        unread = set(live) - logs.keys()
        return catalog, await blocking(
            compare, catalog, logs, unread=unread, in_transit=in_transit, last_id=last_id
        )

    async def _inventory(self, state: SetState) -> m.Inventory | None:
        set_id = state.id
        # A survivor may lag, so it is used only where the catalog is even less reliable.
        survivor_will_do = self._forced and state.recovery in ("unchecked", "skipped")
        if set_id in self._fleet.topology.condemned and not survivor_will_do:
            return None
        nodes = [node for node in self._fleet.nodes.values() if set_id in node.sets]
        nodes.sort(key=lambda node: (node.sets[set_id].term, node.sets[set_id].applied), reverse=True)
        is_led = any(node.serves(set_id) and node.sets[set_id].leader for node in nodes)
        for node in nodes if is_led or self._forced else ():
            with suppress(MillpondError):
                return await self._fleet.call(node.storage, calls.INVENTORY, m.InventoryRequest(set_id))
        for node in nodes if survivor_will_do else ():
            with suppress(MillpondError):
                request = m.InventoryRequest(set_id, confirmed=False)
                inventory = await self._fleet.call(node.storage, calls.INVENTORY, request)
                warning = f"storage set {set_id} has no majority; used {node.storage.name}'s copy"
                self._outcome.warnings += [] if warning in self._outcome.warnings else [warning]
                return inventory
        return None

    def _may_be_pending(self, move: Move) -> bool:
        if move.target_set in self._fleet.topology.retired:
            return False
        nodes = self._fleet.nodes.items()
        reports = {id: node.sets[move.target_set] for id, node in nodes if move.target_set in node.sets}
        of_leaders = [report for id, report in reports.items() if report.leader == id]
        return not reports or any(move in report.moves for report in of_leaders or reports.values())

    def _report(
        self, catalog: Contents, found: Differences, removed: Collection[int], unread: Collection[int]
    ) -> None:
        paths = sorted(catalog.rows[id].path for id in removed)
        if found.added or found.displaced or paths:
            counts = {"added": len(found.added), "renamed_or_moved": len(found.displaced)}
            log.warning("brought the catalog up to date from the logs", **counts, removed=paths)
        self._outcome.warnings += [f"{path} is in no log, and is no longer listed" for path in paths]
        self._outcome.warnings += [note for notes in found.conflicts.values() for note in notes]
        self._outcome.warnings += [
            f"storage set {set_id} could not be read; run this again when it can" for set_id in sorted(unread)
        ]


def _doubts(catalog: Contents, found: Differences) -> dict[int, list[str]]:
    """The differences that a log that went back would cause as well as a database that did."""
    notes: dict[int, list[str]] = {}
    for id in sorted(found.absent):
        notes.setdefault(catalog.rows[id].set_id, []).append(f"its log lacks {catalog.rows[id].path}")
    for each in found.written:
        if each.summary.id in found.added | found.displaced:
            notes.setdefault(each.set_id, []).append(
                f"the catalog does not list its {trash.label(each.summary.path or '')} there"
            )
    return {set_id: [f"{_some(each)}. {_ADVICE}"] for set_id, each in notes.items()}


def _some(notes: Sequence[str]) -> str | None:
    more = [f"and {len(notes) - _MOST_NAMED} more"] if len(notes) > _MOST_NAMED else []
    return "; ".join([*notes[:_MOST_NAMED], *more]) or None
