"""Rebuilds storage sets, names, networks and assignments from the nodes, after the database was lost."""

from collections.abc import Sequence
from contextlib import suppress

from millpond.cluster.errors import Conflict, MillpondError
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import routes
from millpond.cluster.state.records import Move
from millpond.router.api import models
from millpond.router.catalog import sets, storages
from millpond.router.catalog.database import Connection, Database
from millpond.router.catalog.mirror import Mirror
from millpond.router.fleet.fleet import Fleet

_MARGIN = 100_000
"""Ids are never reused, and the highest may be of something deleted, or on a node that is down."""
_TIMEOUT = 3600.0


async def recover(database: Database, fleet: Fleet) -> models.Recovered:
    """Sets that the catalog has are left alone, so it can be run again when more nodes are up."""
    await fleet.refresh()
    await fleet.poll_all()
    unknown = fleet.unknown_sets()
    if not unknown and not fleet.nodes:
        raise Conflict("no node has announced itself yet; start the nodes, and try again")
    warnings: list[str] = []
    holdings = {set_id: await _summaries(fleet, each, warnings) for set_id, each in unknown.items()}

    # A network that was in the middle of a move is in two logs, and belongs to the later.
    everything = sorted((each.epoch, each.id, set_id) for set_id in holdings for each in holdings[set_id])
    home = {repository_id: set_id for _, repository_id, set_id in everything}
    repositories, networks = 0, set()
    async with database.transaction(_TIMEOUT) as transaction:
        await storages.lock_layout(transaction)
        for set_id, storage_set in sorted(unknown.items(), reverse=True):
            await _add_set(transaction, storage_set)
            mirror, pools = (
                Mirror(transaction, set_id),
                {each.id: each for each in holdings[set_id] if not each.path},
            )
            for each in holdings[set_id]:
                if not each.path or home[each.id] != set_id:
                    continue
                query = "SELECT true FROM repositories WHERE repository_id = $1 OR lower(path) = lower($2)"
                if await transaction.fetchval(query, each.id, each.path):
                    warnings.append(
                        f"{each.path} (id {each.id}) in storage set {set_id} was left out: it is taken"
                    )
                    continue
                await mirror.add(each, [pools[each.network.id]] if each.network else [])
                repositories += 1
                networks |= {each.network.id} if each.network else set()
            await sets.claim_paths(transaction, set_id)
        if unknown:
            await _skip_ahead(
                transaction, max(home, default=0), max((each[0] for each in everything), default=1)
            )
    await fleet.refresh()
    return models.Recovered(len(unknown), repositories, len(networks), warnings)


async def _summaries(fleet: Fleet, storage_set: m.StorageSet, warnings: list[str]) -> Sequence[m.Summary]:
    nodes = [node for node in fleet.nodes.values() if storage_set.id in node.sets]
    for confirmed in (True, False):
        for node in sorted(nodes, key=lambda node: -node.sets[storage_set.id].term):
            with suppress(MillpondError):
                inventory = await fleet.call(
                    node.storage,
                    routes.INVENTORY,
                    m.InventoryRequest(storage_set.id, confirmed),
                )
                if not confirmed:
                    warnings.append(
                        f"storage set {storage_set.id} has no majority; used {node.storage.name}'s copy"
                    )
                # Until the target has adopted it, a network that was handed off is listed only here.
                pending = (
                    each
                    for move, left in inventory.handed_off
                    if _may_be_pending(fleet, move)
                    for each in left
                )
                return [*inventory.repositories, *pending]
    raise Conflict(f"no member of storage set {storage_set.id} answers any more; try again")


def _may_be_pending(fleet: Fleet, move: Move) -> bool:
    reports = {
        id: node.sets[move.target_set] for id, node in fleet.nodes.items() if move.target_set in node.sets
    }
    of_leaders = [report for id, report in reports.items() if report.leader == id]
    return not reports or any(move in report.moves for report in of_leaders or reports.values())


async def _add_set(transaction: Connection, storage_set: m.StorageSet) -> None:
    for member in storage_set.members:
        # A member whose name another storage has by now was wiped.
        await transaction.execute(
            """
            INSERT INTO storages (storage_id, name, url, zone, replaced_at)
            SELECT $1, $2, $3, $4, (SELECT now() FROM storages WHERE name = $2 AND replaced_at IS NULL)
            ON CONFLICT (storage_id) DO NOTHING
            """,
            member.id,
            member.name,
            member.url,
            member.zone,
        )
    query = """
        INSERT INTO storage_sets (set_id) OVERRIDING SYSTEM VALUE VALUES ($1)
        ON CONFLICT DO NOTHING RETURNING true
    """
    if not await transaction.fetchval(query, storage_set.id):
        raise Conflict(
            f"the catalog has another storage set {storage_set.id}; recover into an empty database"
        )
    ids = [member.id for member in storage_set.members]
    await transaction.execute(
        "INSERT INTO storage_set_members SELECT $1, unnest($2::text[])", storage_set.id, ids
    )


async def _skip_ahead(transaction: Connection, repository_id: int, epoch: int) -> None:
    await transaction.execute(
        """
        SELECT setval('repository_ids', greatest(nextval('repository_ids'), $1::bigint + $3)),
            setval('placement_epochs', greatest(nextval('placement_epochs'), $2::bigint + $3)),
            setval('storage_sets_set_id_seq', (SELECT max(set_id) FROM storage_sets) + $3)
        """,
        repository_id,
        epoch,
        _MARGIN,
    )
