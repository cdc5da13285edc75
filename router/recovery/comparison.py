"""Works out how the catalog must change to agree with the logs. It does no I/O."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from millpond.cluster.rpc.messages import Summary
from millpond.cluster.state import trash
from millpond.router.catalog.row_repair import Contents, Placed, Row


@dataclass
class Differences:
    """Where the catalog disagrees with the logs that were read. The sets hold repository ids."""

    written: list[Placed] = field(default_factory=list)
    """Repositories whose rows are missing or out of date, and their pools."""
    added: set[int] = field(default_factory=set)
    displaced: set[int] = field(default_factory=set)
    """Those that have another path or placement than their rows say."""
    absent: set[int] = field(default_factory=set)
    """Those that have a row, and are in no log that was read."""
    conflicts: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """By set, what cannot be listed because something else has its path or its id."""
    mirrors: list[Summary] = field(default_factory=list)
    """All that the logs have, since the catalog may have lost the schedule of any."""
    is_log_ahead: bool = False
    """A log holds a change that is certainly later than the catalog."""

    @property
    def in_names(self) -> bool:
        return bool(self.added or self.displaced or self.absent or self.conflicts)


def compare(
    catalog: Contents,
    logs: Mapping[int, Sequence[Summary]],
    *,
    unread: Collection[int],
    in_transit: Collection[int],
    last_id: int,
) -> Differences:
    """`unread` are the live sets that `logs` lacks, and `in_transit` the repositories being moved."""
    found, rows = Differences(), catalog.rows
    placements = _placements(rows, logs, found)
    found.mirrors = [each.summary for each in placements.values() if each.summary.sync_interval]
    busy = {*catalog.with_intent, *in_transit}
    busy |= {id for id, placement in placements.items() if placement.summary.epoch in catalog.open_epochs}
    for id, listed in rows.items():
        if listed.set_id in unread and (id not in placements or placements[id].summary.epoch <= listed.epoch):
            busy.add(id)
    found.absent = rows.keys() - placements.keys() - busy
    wanted = {
        id: placement
        for id, placement in placements.items()
        if id not in busy and placement.summary.path and _lags(rows.get(id), placement)
    }
    # While a set is unread, an absent repository may have moved there, and keeps its path.
    staying = {id: row.path for id, row in rows.items() if unread or id not in found.absent}
    blocked = _without_a_path(staying, {id: placement.summary.path or "" for id, placement in wanted.items()})
    pools = {(set_id, each.id): each for set_id, log in logs.items() for each in log if not each.path}
    needed_pools = set()
    for id, placement in sorted(wanted.items()):
        row, summary = rows.get(id), placement.summary
        found.is_log_ahead |= _is_later(summary, row) if row else id > last_id
        if id in blocked:
            found.conflicts[placement.set_id].append(
                f"repository {id} is also called {summary.path}; rename the one that is listed under that "
                "path, and this one will appear"
            )
            if row is None:
                continue
            summary = replace(summary, path=row.path)
        if row is None:
            found.added.add(id)
        elif (row.path, row.set_id, row.epoch) != (summary.path, placement.set_id, summary.epoch):
            found.displaced.add(id)
        found.written.append(Placed(placement.set_id, summary))
        if summary.network:
            needed_pools.add((placement.set_id, summary.network.id))
    found.written += [Placed(key[0], pools[key]) for key in sorted(needed_pools)]
    return found


def _placements(
    rows: Mapping[int, Row], logs: Mapping[int, Sequence[Summary]], found: Differences
) -> dict[int, Placed]:
    """A network that is in the middle of a move is in two logs, and belongs to the later."""
    copies = defaultdict(list)
    for set_id, log in logs.items():
        for summary in log:
            copies[summary.id].append(Placed(set_id, summary))
    placements = {}
    for id, placed in copies.items():
        listed_in = rows[id].set_id if id in rows else None
        placements[id], *others = sorted(
            placed, key=lambda each: (-each.summary.epoch, each.set_id != listed_in, each.set_id)
        )
        for other in others:
            if other.summary.epoch == placements[id].summary.epoch and other.summary.path:
                found.conflicts[other.set_id].append(
                    f"{trash.label(other.summary.path)} has the id {id}, "
                    f"which storage set {placements[id].set_id} "
                    "gave out too; copy the repository that is listed under that id and delete it, "
                    "and this one will appear"
                )
    # A member cannot be listed without its pool.
    return {
        id: placement
        for id, placement in placements.items()
        if not (network := placement.summary.network)
        or _is_pool_in(placements.get(network.id), placement.set_id)
        or id in rows
    }


def _is_pool_in(placed: Placed | None, set_id: int) -> bool:
    return placed is not None and placed.summary.path is None and placed.set_id == set_id


def _lags(row: Row | None, placement: Placed) -> bool:
    summary = placement.summary
    settings = (summary.visibility, summary.default_branch, summary.network)
    known = (summary.path, placement.set_id, summary.epoch, settings)
    return row is None or (row.path, row.set_id, row.epoch, row.settings) != known


def _is_later(summary: Summary, row: Row) -> bool:
    is_renamed = summary.path != row.path and summary.generation > row.generation
    return summary.epoch > row.epoch or (summary.epoch == row.epoch and is_renamed)


def _without_a_path(current: Mapping[int, str], wanted: Mapping[int, str]) -> set[int]:
    """Those whose wanted path is taken. Each of them keeps its current one, which may block another."""
    blocked: set[int] = set()
    while True:
        holders = {
            path.lower(): id
            for id, path in current.items()
            if id in blocked or wanted.get(id, path).lower() == path.lower()
        }
        losers = {
            id for id in sorted(wanted.keys() - blocked) if holders.setdefault(wanted[id].lower(), id) != id
        }
        if not losers:
            return blocked
        blocked |= losers
