"""Storages and storage sets."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.router.catalog.database import Connection, require_schema
from millpond.router.catalog.repositories import IN_TRASH

_LEADS_LOCK = int.from_bytes(b"lead")


@dataclass(frozen=True)
class StorageTopology:
    """The catalog's storages and storage sets at one moment."""

    storages: Mapping[str, Storage]
    """By id, in the order of their names. Replaced ones are left out, though sets still list them."""
    sets: Mapping[int, StorageSet]
    """Those that are not retired."""
    draining: frozenset[str] = frozenset()
    wanted: Mapping[int, int] = field(default_factory=dict)
    """The size that a set should have, where that is more than it has."""
    retired: Mapping[int, bool] = field(default_factory=dict)
    """Whether each was fenced off."""
    condemned: frozenset[int] = frozenset()
    """The sets that are being revived from a survivor. They are sent no requests."""
    former_members: Mapping[int, frozenset[str]] = field(default_factory=dict)
    """The storage ids of each retired set."""

    def retired_from(self, storage_id: str) -> dict[int, bool]:
        """Only its own: a node deletes a retired set, and a wrong database may reuse that set's id."""
        return {id: fenced for id, fenced in self.retired.items() if storage_id in self.former_members[id]}


async def topology(connection: Connection) -> StorageTopology:
    # One statement, so that storages and sets come from one moment.
    rows = await connection.fetch(
        """
        SELECT storage_id, name, url, zone, replaced_at, draining,
            set_id, wanted_size, condemned, retired_at, fenced
        FROM storages LEFT JOIN storage_set_members USING (storage_id) LEFT JOIN storage_sets USING (set_id)
        ORDER BY name, storage_id
        """
    )
    storages, members, retired = {}, defaultdict(list), {}
    wanted: dict[int, int] = {}
    former_members: dict[int, frozenset[str]] = {}
    for row in rows:
        storage = Storage(row["name"], row["storage_id"], row["url"], row["zone"])
        if not row["replaced_at"]:
            storages[storage.id] = storage
        if row["retired_at"]:
            retired[row["set_id"]] = row["fenced"]
            former_members[row["set_id"]] = former_members.get(row["set_id"], frozenset()) | {storage.id}
        elif row["set_id"]:
            members[row["set_id"]].append(storage)
            wanted |= {row["set_id"]: row["wanted_size"]} if row["wanted_size"] else {}
    sets = {id: StorageSet(id, tuple(members[id])) for id in sorted(members)}
    draining = frozenset(row["storage_id"] for row in rows if row["draining"])
    condemned = frozenset(row["set_id"] for row in rows if row["condemned"])
    return StorageTopology(
        storages=storages,
        sets=sets,
        draining=draining,
        wanted=wanted,
        retired=retired,
        condemned=condemned,
        former_members=former_members,
    )


async def lock_topology(transaction: Connection) -> None:
    """Keep other routers from adding a storage or a set until this transaction ends."""
    await transaction.execute("LOCK TABLE storages IN SHARE ROW EXCLUSIVE MODE")


async def try_lock_leads(transaction: Connection, timeout: float) -> bool:
    """Keep other routers from transferring a lead until this transaction ends. False if one is doing so."""
    await transaction.execute(f"SET LOCAL idle_in_transaction_session_timeout = '{timeout:.0f}s'")
    return bool(await transaction.fetchval("SELECT pg_try_advisory_xact_lock($1, 0)", _LEADS_LOCK))


async def register(transaction: Connection, storage: Storage, answering: Collection[str] = ()) -> str | None:
    """Add a storage, take its new address, or let it return. Return the id of the one it replaces, if any.

    A storage does not return while the one that has its name is among those `answering`.
    """
    await require_schema(transaction)
    await lock_topology(transaction)
    known = await transaction.fetchrow(
        "SELECT name, replaced_at, may_return FROM storages WHERE storage_id = $1", storage.id
    )
    if known and known["replaced_at"] and not known["may_return"]:
        raise Conflict(
            f"this data directory was removed, or given up for lost, as {known['name']}; it cannot return"
        )
    if known and known["name"] != storage.name:
        raise Conflict(f"this data directory is {known['name']}, and cannot be renamed to {storage.name}")
    replaced: str | None = await transaction.fetchval(
        """
        UPDATE storages SET replaced_at = now(), may_return = true
        WHERE name = $1 AND storage_id <> $2 AND replaced_at IS NULL RETURNING storage_id
        """,
        storage.name,
        storage.id,
    )
    if known and replaced in answering:
        raise Conflict(
            f"another data directory is running as {storage.name}; stop that node, and this one returns"
        )
    await transaction.execute(
        """
        INSERT INTO storages (storage_id, name, url, zone) VALUES ($1, $2, $3, $4)
        ON CONFLICT (storage_id) DO UPDATE SET url = $3, zone = $4, replaced_at = NULL, may_return = false
        WHERE (storages.url, storages.zone, storages.replaced_at) IS DISTINCT FROM ($3, $4, NULL)
        """,
        storage.id,
        storage.name,
        storage.url,
        storage.zone,
    )
    return replaced


async def add_set(transaction: Connection, storage_ids: Collection[str], wanted: int = 0) -> int:
    set_id: int = await transaction.fetchval(
        """
        WITH added AS (INSERT INTO storage_sets (wanted_size) VALUES ($2) RETURNING set_id)
        INSERT INTO storage_set_members SELECT set_id, unnest($1::text[]) FROM added RETURNING set_id
        """,
        list(storage_ids),
        wanted if wanted > len(storage_ids) else None,
    )
    return set_id


async def restore_set(transaction: Connection, storage_set: StorageSet) -> bool:
    """Add a set that the nodes know and the catalog has forgotten, and return whether it had.

    A watermark gives only the id of a retired set. Its members are added here, so they can be told.
    """
    query = """
        INSERT INTO storage_sets (set_id, recovery) OVERRIDING SYSTEM VALUE VALUES ($1, 'unchecked')
        ON CONFLICT DO NOTHING RETURNING true
    """
    is_new = bool(await transaction.fetchval(query, storage_set.id))
    if await transaction.fetch("SELECT FROM storage_set_members WHERE set_id = $1", storage_set.id):
        return False
    for member in storage_set.members:
        # Of two data directories with one name, the one that announces itself will have it.
        await transaction.execute(
            """
            INSERT INTO storages (storage_id, name, url, zone, replaced_at, may_return)
            SELECT $1, $2, $3, $4, max(now()), count(*) > 0
            FROM storages WHERE name = $2 AND replaced_at IS NULL
            ON CONFLICT (storage_id) DO NOTHING
            """,
            member.id,
            member.name,
            member.url,
            member.zone,
        )
    ids = [member.id for member in storage_set.members]
    await transaction.execute(
        "INSERT INTO storage_set_members SELECT $1, unnest($2::text[])", storage_set.id, ids
    )
    return is_new


async def sets_of(transaction: Connection, storage_ids: frozenset[str], wanted: int) -> list[int]:
    """The sets with just these members, newest first. None is added or retired during this transaction."""
    await lock_topology(transaction)
    rows = await transaction.fetch(
        """
        SELECT set_id FROM storage_sets
        WHERE retired_at IS NULL AND NOT condemned AND wanted_size IS NOT DISTINCT FROM $2 AND $1 = ARRAY(
            SELECT storage_id FROM storage_set_members WHERE storage_set_members.set_id = storage_sets.set_id
            ORDER BY storage_id COLLATE "C"
        ) ORDER BY set_id DESC FOR KEY SHARE
        """,
        sorted(storage_ids),
        wanted if wanted > len(storage_ids) else None,
    )
    return [set_id for (set_id,) in rows]


async def require_can_receive(transaction: Connection, source_set: int, target_set: int) -> None:
    """Refuse a target with a new storage that was drained or replaced since the move was planned."""
    closed = await transaction.fetchval(
        """
        SELECT name FROM storages WHERE (draining OR replaced_at IS NOT NULL) AND storage_id IN (
            SELECT storage_id FROM storage_set_members WHERE set_id = $2
            EXCEPT SELECT storage_id FROM storage_set_members WHERE set_id = $1
        )
        """,
        source_set,
        target_set,
    )
    if closed:
        raise Conflict(f"{closed} has been drained, wiped or removed since the move was planned")


async def repository_counts(connection: Connection, *, promised: bool = False) -> dict[int, int]:
    """By set. `promised` adds those still being created, so that a burst of creates is spread too."""
    rows = await connection.fetch(
        """
        SELECT set_id, repositories + (
            SELECT count(*) FROM intents
            WHERE $1 AND intents.set_id = storage_sets.set_id
                AND operation->>'type' IN ('create', 'fork', 'install')
        ) AS count
        FROM storage_sets
        """,
        promised,
    )
    return {row["set_id"]: row["count"] for row in rows}


@dataclass(frozen=True)
class Counts:
    """Of repositories, by set."""

    live: Mapping[int, int]
    trash: Mapping[int, int]


async def repository_and_trash_counts(connection: Connection) -> Counts:
    rows = await connection.fetch(
        f"""
        SELECT set_id, repositories, coalesce(trash, 0) AS trash FROM storage_sets LEFT JOIN (
            SELECT set_id, count(*) AS trash FROM repositories WHERE {IN_TRASH} GROUP BY set_id
        ) AS trashed USING (set_id)
        """
    )
    return Counts({n: total - trash for n, total, trash in rows}, {n: trash for n, _, trash in rows})
