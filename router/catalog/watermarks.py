"""The database's latest change and highest ids, and the SQL that recovers it after it went back in time."""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Literal

import msgspec

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.messages import CatalogPosition, Storage
from millpond.cluster.rpc.recovery import Watermark
from millpond.router.catalog import decommission, storages
from millpond.router.catalog.database import Connection

SEQUENCES = (
    "audit_records_record_id_seq",
    "catalog_changes_change_id_seq",
    "jobs_job_id_seq",
    "placement_epochs",
    "repository_ids",
    "storage_sets_set_id_seq",
    "tokens_token_id_seq",
    "webhooks_webhook_id_seq",
)

_MARGIN = 100_000
"""The highest id may be later than any watermark, or of something that has been deleted."""

_CHANGES_KEPT = 10_000


Recovery = Literal["unchecked", "skipped", "conflicted"]


class SetState(msgspec.Struct, frozen=True, array_like=True):
    """What the catalog has on a storage set, for comparison with that set's log."""

    id: int
    names_checksum: int
    repositories: int
    recovery: Recovery | None
    discrepancy: str | None
    is_changing: bool
    """It has an open intent or move, so its log may well be ahead of its rows."""


class CatalogState(msgspec.Struct, frozen=True):
    position: CatalogPosition
    lacks_changes: bool
    """Some position of this cluster that was asked about is not in its past."""
    went_back_at: datetime | None
    sets: list[SetState]


async def state(connection: Connection, positions: Collection[CatalogPosition]) -> CatalogState:
    # A table of one row is never analysed. Without the limits the planner expects millions of rows, and has
    # its JIT compile the query for seconds at every run.
    (row,) = await connection.fetch(
        """
        SELECT cluster_id, change_id, at, went_back_at,
            EXISTS (
                SELECT FROM unnest($1::text[], $2::bigint[], $3::bigint[]) AS seen (cluster, change, at)
                WHERE cluster = cluster_id AND change > settled_through AND NOT EXISTS (
                    SELECT FROM catalog_changes AS own WHERE (own.change_id, own.at) = (seen.change, seen.at)
                )
            ) AS lacks_changes,
            (
                SELECT coalesce(json_agg(json_build_array(
                    set_id, names_checksum, repositories, recovery, discrepancy,
                    set_id IN (SELECT set_id FROM intents) OR set_id IN (
                        SELECT unnest(ARRAY[source_set, target_set]) FROM moves WHERE NOT switched
                    )
                ) ORDER BY set_id), '[]')
                FROM storage_sets WHERE retired_at IS NULL
            ) AS sets
        FROM (SELECT * FROM catalog_state LIMIT 1) AS state,
            (SELECT * FROM catalog_changes ORDER BY change_id DESC LIMIT 1) AS latest
        """,
        [each.cluster_id for each in positions],
        [each.change for each in positions],
        [each.at for each in positions],
    )
    return CatalogState(
        CatalogPosition(row["cluster_id"], row["change_id"], row["at"]),
        row["lacks_changes"],
        row["went_back_at"],
        msgspec.json.decode(row["sets"], type=list[SetState]),
    )


async def read(connection: Connection, position: CatalogPosition) -> Watermark:
    """As of `position` or later."""
    topology = await storages.topology(connection)
    removed = await connection.fetch(
        "SELECT name, storage_id, url, zone FROM storages WHERE replaced_at IS NOT NULL AND NOT may_return"
    )
    # The topology lacks those that came from a watermark, which have no members.
    retired = await connection.fetch("SELECT set_id, fenced FROM storage_sets WHERE retired_at IS NOT NULL")
    return Watermark(
        position,
        await last_ids(connection),
        tuple(topology.sets.values()),
        {row["set_id"]: row["fenced"] for row in retired},
        tuple(Storage(*row) for row in removed),
    )


async def advance(connection: Connection) -> None:
    """Have the routers send the nodes a new watermark, which covers all that has committed."""
    await connection.execute("INSERT INTO catalog_changes DEFAULT VALUES")


async def last_ids(connection: Connection) -> dict[str, int]:
    query = " UNION ALL ".join(
        f"SELECT '{name}', last_value - (NOT is_called)::int FROM {name}" for name in SEQUENCES
    )
    return {row[0]: row[1] for row in await connection.fetch(query)}


async def skip_ids(transaction: Connection, used: Collection[Mapping[str, int]]) -> None:
    for name in SEQUENCES:
        await transaction.execute(
            "SELECT setval($1::text::regclass, greatest(nextval($1::text::regclass), $2::bigint) + $3)",
            name,
            max((ids.get(name, 0) for ids in used), default=0),
            _MARGIN,
        )
    await transaction.execute(
        """
        WITH change AS (INSERT INTO catalog_changes DEFAULT VALUES RETURNING change_id)
        UPDATE catalog_state SET settled_through = change_id - 1 FROM change
        """
    )


async def begin_recovery(transaction: Connection, watermarks: Collection[Watermark]) -> None:
    """Make a database that has gone back safe to use. The caller holds `storages.lock_topology`.

    Its open intents, moves and jobs may have been finished or undone since, so none is resumed. The logs
    have the result of each intent, and the moves that really are under way.
    """
    await skip_ids(transaction, [each.ids for each in watermarks])
    await transaction.execute("DELETE FROM intents; DELETE FROM moves")
    await transaction.execute(
        """
        UPDATE jobs SET state = 'failed', error = $1, finished_at = now(), owner = NULL, tenure = tenure + 1
        WHERE finished_at IS NULL
        """,
        msgspec.json.encode(
            Unavailable("the database went back in time; start the job again if it is still needed").detail
        ).decode(),
    )
    if newest := max(watermarks, key=lambda each: each.position.change, default=None):
        await _restore_topology(transaction, newest)
    await decommission.drop_unused_claims(transaction)
    await transaction.execute("UPDATE storage_sets SET recovery = 'unchecked' WHERE retired_at IS NULL")
    await transaction.execute("UPDATE token_changes SET changes = changes + $1", _MARGIN)
    await transaction.execute("UPDATE catalog_state SET went_back_at = coalesce(went_back_at, now())")


async def _restore_topology(transaction: Connection, watermark: Watermark) -> None:
    """So that the recovery waits for sets whose nodes are down, and not for sets that are gone."""
    for storage_set in watermark.sets:
        await storages.restore_set(transaction, storage_set)
    for set_id, fenced in watermark.retired.items():
        await transaction.execute(
            """
            INSERT INTO storage_sets (set_id, retired_at, fenced)
            OVERRIDING SYSTEM VALUE VALUES ($1, now(), $2)
            ON CONFLICT (set_id) DO UPDATE SET retired_at = now(), fenced = $2
            WHERE storage_sets.retired_at IS NULL
            """,
            set_id,
            fenced,
        )
    for storage in watermark.removed:
        await transaction.execute(
            """
            INSERT INTO storages (storage_id, name, url, zone, replaced_at) VALUES ($1, $2, $3, $4, now())
            ON CONFLICT (storage_id) DO UPDATE SET replaced_at = now(), may_return = false
            """,
            storage.id,
            storage.name,
            storage.url,
            storage.zone,
        )


async def take_identity(transaction: Connection, cluster_id: str) -> None:
    """So that the nodes' watermarks hold for a rebuilt catalog, and for a dump of the lost one."""
    await transaction.execute("UPDATE catalog_state SET cluster_id = $1", cluster_id)


async def acknowledge(transaction: Connection) -> None:
    await transaction.execute("UPDATE catalog_state SET went_back_at = NULL")


async def expire(connection: Connection) -> None:
    await connection.execute(
        """
        WITH old AS (
            DELETE FROM catalog_changes WHERE change_id <= (SELECT max(change_id) FROM catalog_changes) - $1
            RETURNING change_id
        )
        UPDATE catalog_state SET settled_through = (SELECT max(change_id) FROM old)
        WHERE settled_through < (SELECT max(change_id) FROM old)
        """,
        _CHANGES_KEPT,
    )
