"""The `webhooks` table. Nothing is written to it while no webhook has an event to deliver.

`nudges` counts the times that a router saw new events for a webhook, and `served` is the count up to which
all were delivered. A webhook is due while the two differ.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta

import asyncpg

from millpond.cluster.api.events import Webhook
from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.events import Cursor
from millpond.cluster.state.records import EventPosition
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Connection
from millpond.router.event_cursors import text_of

LEASE = timedelta(seconds=30)
"""It matters only when an owner hangs or is cut off. One that dies is noticed through its lock."""
MOST_PER_REPOSITORY = 20

_IS_LIVE = f"""NOT EXISTS (
    SELECT FROM repositories WHERE repository_id = webhooks.repository_id AND {repositories.IN_TRASH}
)"""
"""The webhooks of a repository in the trash wait for its restore."""
_CURSOR = "generation = $3, number = $4, era = $5"
_SHOWN = """webhook_id, repository_id, shown_url, created_at, generation, number, era, delivered_at, failures,
    last_error, gaps,
    CASE WHEN failures > 0 AND owner IS NULL AND nudges > served THEN not_before END AS retry_at"""


@dataclass(frozen=True)
class Claim:
    """One router's lease on a webhook. A takeover raises the row's `tenure`, which voids this claim."""

    id: int
    tenure: int
    repository_id: int
    target: bytes
    cursor: Cursor
    nudges: int
    failures: int


def _cursor(row: asyncpg.Record) -> Cursor:
    return Cursor(EventPosition(row["generation"], row["number"]), row["era"])


def _webhook(row: asyncpg.Record) -> Webhook:
    return Webhook(
        id=row["webhook_id"],
        url=row["shown_url"],
        created_at=row["created_at"],
        cursor=text_of(row["repository_id"], _cursor(row)),
        delivered_at=row["delivered_at"],
        failures=row["failures"],
        last_error=row["last_error"],
        retry_at=row["retry_at"],
        gaps=row["gaps"],
    )


async def lock_targets(transaction: Connection, repository_id: int) -> list[bytes]:
    """Those of the repository's webhooks. Nobody else can add one until the transaction ends."""
    lock = "SELECT true FROM repositories WHERE repository_id = $1 FOR NO KEY UPDATE"
    if not await transaction.fetchval(lock, repository_id):
        raise repositories.missing(repository_id)
    rows = await transaction.fetch("SELECT target FROM webhooks WHERE repository_id = $1", repository_id)
    return [row["target"] for row in rows]


async def export(connection: Connection) -> list[tuple[int, int, bytes]]:
    """The id, repository and target of each, except for repositories in the trash."""
    query = f"SELECT webhook_id, repository_id, target FROM webhooks WHERE {_IS_LIVE} ORDER BY webhook_id"
    return [(row[0], row[1], row[2]) for row in await connection.fetch(query)]


async def add(transaction: Connection, repository_id: int, target: bytes, url: str, after: Cursor) -> Webhook:
    if len(await lock_targets(transaction, repository_id)) >= MOST_PER_REPOSITORY:
        raise Conflict(f"a repository may have at most {MOST_PER_REPOSITORY} webhooks")
    (row,) = await transaction.fetch(
        f"""
        INSERT INTO webhooks (repository_id, target, shown_url, generation, number, era)
        VALUES ($1, $2, $3, $4, $5, $6) RETURNING {_SHOWN}
        """,
        repository_id,
        target,
        url,
        *after.position,
        after.incarnation,
    )
    return _webhook(row)


async def of(connection: Connection, repository_id: int) -> list[Webhook]:
    query = f"SELECT {_SHOWN} FROM webhooks WHERE repository_id = $1 ORDER BY webhook_id"
    return list(map(_webhook, await connection.fetch(query, repository_id)))


async def remove(connection: Connection, repository_id: int, webhook_id: int) -> bool:
    query = "DELETE FROM webhooks WHERE repository_id = $1 AND webhook_id = $2 RETURNING true"
    return bool(await connection.fetchval(query, repository_id, webhook_id))


async def has_any(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT EXISTS (SELECT FROM webhooks)"))


async def nudge(connection: Connection, repository_ids: Sequence[int]) -> bool:
    """Mark the webhooks of these repositories as due. Return whether there are any."""
    # In order, because every router does this to the same rows.
    query = """
        UPDATE webhooks SET nudges = nudges + 1 WHERE webhook_id IN (
            SELECT webhook_id FROM webhooks WHERE repository_id = ANY($1)
            ORDER BY webhook_id FOR NO KEY UPDATE
        ) RETURNING true
    """
    return bool(await connection.fetch(query, repository_ids))


async def claim(connection: Connection, owner: int, active: Collection[int], limit: int) -> list[Claim]:
    rows = await connection.fetch(
        f"""
        WITH due AS MATERIALIZED (
            SELECT webhook_id FROM webhooks
            WHERE nudges > served AND {_IS_LIVE} AND webhook_id <> ALL($2) AND CASE
                WHEN not_before <= now() OR owner = $1 THEN true
                WHEN owner IS NOT NULL THEN pg_try_advisory_xact_lock_shared(owner)
            END ORDER BY failures > 0, not_before LIMIT $3 FOR NO KEY UPDATE SKIP LOCKED
        )
        UPDATE webhooks SET owner = $1, not_before = now() + $4, tenure = tenure + 1
        WHERE webhook_id IN (SELECT * FROM due)
        RETURNING webhook_id, tenure, repository_id, target, nudges, failures, generation, number, era
        """,
        owner,
        list(active),
        max(limit, 0),
        LEASE,
    )
    return [
        Claim(
            id=row["webhook_id"],
            tenure=row["tenure"],
            repository_id=row["repository_id"],
            target=row["target"],
            cursor=_cursor(row),
            nudges=row["nudges"],
            failures=row["failures"],
        )
        for row in rows
    ]


async def renew(connection: Connection, claim: Claim) -> bool:
    """False if it has been deleted, or another router has it now."""
    return await _update(connection, claim, "not_before = now() + $3", LEASE)


async def advance(connection: Connection, claim: Claim, delivered: Cursor) -> bool:
    """Record a delivery, and renew the lease. False if the claim is void."""
    changes = f"{_CURSOR}, not_before = now() + $6, delivered_at = now(), failures = 0, last_error = NULL"
    return await _update(connection, claim, changes, *delivered.position, delivered.incarnation, LEASE)


async def skip(connection: Connection, claim: Claim, to: Cursor) -> None:
    await _update(connection, claim, f"{_CURSOR}, gaps = gaps + 1", *to.position, to.incarnation)


async def release(connection: Connection, claim: Claim, *, is_served: bool, pause: float = 0) -> None:
    changes = "owner = NULL, not_before = now() + $3, served = greatest(served, $4)"
    await _update(connection, claim, changes, timedelta(seconds=pause), claim.nudges if is_served else 0)


async def note_failure(connection: Connection, claim: Claim, why: str, pause: float) -> None:
    changes = "owner = NULL, not_before = now() + $3, failures = failures + 1, last_error = $4"
    await _update(connection, claim, changes, timedelta(seconds=pause), why)


async def targets(connection: Connection) -> list[tuple[int, bytes]]:
    return [(row[0], row[1]) for row in await connection.fetch("SELECT webhook_id, target FROM webhooks")]


async def replace_target(connection: Connection, webhook_id: int, target: bytes) -> None:
    await connection.execute("UPDATE webhooks SET target = $2 WHERE webhook_id = $1", webhook_id, target)


async def count_failing(connection: Connection) -> int:
    count: int = await connection.fetchval(
        f"SELECT count(*) FROM webhooks WHERE nudges > served AND failures > 0 AND {_IS_LIVE}"
    )
    return count


async def _update(connection: Connection, claim: Claim, changes: str, *values: object) -> bool:
    query = (
        f"UPDATE webhooks SET {changes} WHERE webhook_id = $1 AND tenure = $2 AND {_IS_LIVE} RETURNING true"
    )
    return bool(await connection.fetchval(query, claim.id, claim.tenure, *values))
