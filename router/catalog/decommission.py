"""Takes storage sets and storages out of service: retiring, fencing, reviving, draining and removal."""

from collections.abc import Sequence

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.messages import Summary
from millpond.cluster.state import trash
from millpond.cluster.state.records import Move
from millpond.router.catalog import moves, storages
from millpond.router.catalog.database import Connection
from millpond.router.catalog.intents import require_live
from millpond.router.catalog.projection import Projection

_UNUSED = """
    retired_at IS NULL
    AND NOT EXISTS (SELECT FROM repositories WHERE repositories.set_id = storage_sets.set_id)
    AND NOT EXISTS (SELECT FROM intents WHERE intents.set_id = storage_sets.set_id)
    AND NOT EXISTS (SELECT FROM moves WHERE storage_sets.set_id IN (source_set, target_set))
"""
_IDLE = f"{_UNUSED} AND (reserved_until > now()) IS NOT TRUE"


async def unused(connection: Connection) -> set[int]:
    query = f"SELECT set_id FROM storage_sets WHERE {_IDLE}"
    return {set_id for (set_id,) in await connection.fetch(query)}


async def reserve(connection: Connection, set_id: int) -> None:
    """Keeps an empty set from being retired for longer than an upload takes. It costs only heartbeats."""
    await connection.execute(
        "UPDATE storage_sets SET reserved_until = now() + '1 day' WHERE set_id = $1 AND repositories = 0",
        set_id,
    )
    await require_live(connection, set_id)


async def retire(transaction: Connection, set_id: int, *, keep: bool, if_reserved: bool) -> bool:
    """Returns False if the set is in use. With `keep` it is fenced, and the nodes keep their folders."""
    # Whoever is about to use the set holds a share of this lock, and is seen by the next statement.
    await transaction.execute("SELECT FROM storage_sets WHERE set_id = $1 FOR UPDATE", set_id)
    condition = _UNUSED if if_reserved else _IDLE
    query = f"UPDATE storage_sets SET retired_at = now(), fenced = $2 WHERE set_id = $1 AND {condition}"
    return bool(await transaction.fetchval(f"{query} RETURNING true", set_id, keep))


async def is_fenced(connection: Connection, set_id: int) -> bool:
    return bool(await connection.fetchval("SELECT fenced FROM storage_sets WHERE set_id = $1", set_id))


async def condemn(connection: Connection, set_id: int) -> None:
    """Marks a set that is about to be revived, so that routers send it no more requests."""
    await connection.execute("UPDATE storage_sets SET condemned = true WHERE set_id = $1", set_id)


async def fence(transaction: Connection, set_id: int) -> list[str]:
    """Give up a set with all that is still on it, and return the paths."""
    await Projection.lock(transaction, set_id)
    await transaction.execute(
        "UPDATE storage_sets SET retired_at = now(), fenced = true WHERE set_id = $1", set_id
    )
    await transaction.execute(
        """
        UPDATE storages SET may_return = false
        WHERE may_return AND storage_id IN (SELECT storage_id FROM storage_set_members WHERE set_id = $1)
            AND storage_id NOT IN (
                SELECT storage_id FROM storage_set_members JOIN storage_sets USING (set_id)
                WHERE retired_at IS NULL
            )
        """,
        set_id,
    )
    await transaction.execute("DELETE FROM intents WHERE set_id = $1", set_id)
    rows = await transaction.fetch("DELETE FROM repositories WHERE set_id = $1 RETURNING path", set_id)
    await drop_unused_claims(transaction)
    return sorted(trash.label(path) for (path,) in rows if path)


async def revive(transaction: Connection, move: Move, summaries: Sequence[Summary]) -> list[str]:
    """Replace the lost set by the survivor's repositories. Return the paths that were not recovered."""
    if not await moves.mark_switched(transaction, move):
        return []
    query = "SELECT repository_id FROM repositories WHERE set_id = $1"
    listed = {repository_id for (repository_id,) in await transaction.fetch(query, move.source_set)}
    kept = [summary for summary in summaries if summary.id in listed and summary.path]
    # Fencing deletes the repositories' rows, and their webhooks with them.
    webhooks = await transaction.fetch(
        "SELECT webhooks FROM webhooks WHERE repository_id = ANY($1) ORDER BY webhook_id FOR UPDATE",
        [summary.id for summary in kept],
    )
    paths = await fence(transaction, move.source_set)
    projection = Projection(transaction, move.target_set)
    for summary in kept:
        await projection.add(summary, summaries)
    await transaction.executemany(
        "INSERT INTO webhooks OVERRIDING SYSTEM VALUE SELECT ($1::webhooks).*", map(tuple, webhooks)
    )
    await transaction.execute(
        "UPDATE webhooks SET nudges = nudges + 1 WHERE repository_id = ANY($1)", [each.id for each in kept]
    )
    await claim_paths(transaction, move.target_set)
    await moves.forget(transaction, move)
    return sorted(set(paths) - {trash.label(summary.path or "") for summary in kept})


async def claim_paths(transaction: Connection, set_id: int) -> None:
    await transaction.execute(
        """
        INSERT INTO path_claims SELECT lower(path), repository_id FROM repositories
        WHERE set_id = $1 AND path IS NOT NULL ON CONFLICT DO NOTHING
        """,
        set_id,
    )


async def set_draining(connection: Connection, storage_id: str, draining: bool) -> None:
    await connection.execute("UPDATE storages SET draining = $2 WHERE storage_id = $1", storage_id, draining)


async def remove_storage(transaction: Connection, storage_id: str, name: str) -> None:
    await storages.lock_topology(transaction)
    query = "SELECT true FROM storage_sets JOIN storage_set_members USING (set_id)"
    if await transaction.fetchval(f"{query} WHERE storage_id = $1 AND retired_at IS NULL", storage_id):
        raise Conflict(f"{name} still holds repositories; drain it first")
    await transaction.execute("UPDATE storages SET replaced_at = now() WHERE storage_id = $1", storage_id)
    await transaction.execute("UPDATE storages SET may_return = false WHERE name = $1", name)


async def drop_unused_claims(transaction: Connection) -> None:
    await transaction.execute(
        """
        DELETE FROM path_claims AS claim
        WHERE NOT EXISTS (SELECT FROM repositories WHERE lower(path) = folded_path)
            AND NOT EXISTS (SELECT FROM intents WHERE intents.repository_id = claim.repository_id)
        """
    )
