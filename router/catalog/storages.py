"""Storages and storage sets."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.router.catalog.database import Connection


@dataclass(frozen=True)
class Layout:
    storages: Mapping[str, Storage]
    """By id, in the order of their names. Replaced ones are left out, though sets still list them."""
    sets: Mapping[int, StorageSet]


async def layout(connection: Connection) -> Layout:
    rows = await connection.fetch(
        """
        SELECT storage_id, name, url, zone, replaced_at IS NOT NULL AS replaced,
            array_remove(array_agg(set_id), NULL) AS set_ids
        FROM storages LEFT JOIN storage_set_members USING (storage_id)
        GROUP BY storage_id ORDER BY name
        """
    )
    storages, members = {}, defaultdict(list)
    for row in rows:
        storage = Storage(row["name"], row["storage_id"], row["url"], row["zone"])
        if not row["replaced"]:
            storages[storage.id] = storage
        for set_id in row["set_ids"]:
            members[set_id].append(storage)
    return Layout(storages, {id: StorageSet(id, tuple(members[id])) for id in sorted(members)})


async def lock_layout(transaction: Connection) -> None:
    """Keep other routers from adding a storage or a set until this transaction ends."""
    await transaction.execute("LOCK TABLE storages IN SHARE ROW EXCLUSIVE MODE")


async def register(transaction: Connection, storage: Storage) -> str | None:
    """Add a storage or take its new address. Return the id of the one it replaces, if any."""
    await lock_layout(transaction)
    known = await transaction.fetchrow(
        "SELECT name, replaced_at FROM storages WHERE storage_id = $1", storage.id
    )
    if known and known["replaced_at"]:
        raise Conflict(f"another data directory has replaced this one as {known['name']}; it cannot return")
    if known and known["name"] != storage.name:
        raise Conflict(f"this data directory is {known['name']}, and cannot be renamed to {storage.name}")
    replaced: str | None = await transaction.fetchval(
        """
        UPDATE storages SET replaced_at = now()
        WHERE name = $1 AND storage_id <> $2 AND replaced_at IS NULL RETURNING storage_id
        """,
        storage.name,
        storage.id,
    )
    await transaction.execute(
        """
        INSERT INTO storages (storage_id, name, url, zone) VALUES ($1, $2, $3, $4)
        ON CONFLICT (storage_id) DO UPDATE SET url = $3, zone = $4
        WHERE (storages.url, storages.zone) IS DISTINCT FROM ($3, $4)
        """,
        storage.id,
        storage.name,
        storage.url,
        storage.zone,
    )
    return replaced


async def add_set(transaction: Connection, storage_ids: Iterable[str]) -> int:
    set_id: int = await transaction.fetchval(
        """
        WITH added AS (INSERT INTO storage_sets DEFAULT VALUES RETURNING set_id)
        INSERT INTO storage_set_members SELECT set_id, unnest($1::text[]) FROM added RETURNING set_id
        """,
        list(storage_ids),
    )
    return set_id


async def repository_counts(connection: Connection, *, promised: bool = False) -> dict[int, int]:
    """By set. `promised` adds those still being created, so that a burst of creates is spread too."""
    rows = await connection.fetch(
        """
        SELECT set_id, repositories + (
            SELECT count(*) FROM intents
            WHERE $1 AND intents.set_id = storage_sets.set_id AND operation->>'type' IN ('create', 'fork')
        ) AS count
        FROM storage_sets
        """,
        promised,
    )
    return {row["set_id"]: row["count"] for row in rows}
