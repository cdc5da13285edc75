"""The `mirrors` table: when each mirror is due, and how its last sync went."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from millpond.cluster.rpc.messages import Summary
from millpond.cluster.state import trash
from millpond.router.catalog.database import Connection

LEASE = timedelta(seconds=30)
"""It matters only when an owner hangs or is cut off. One that dies is noticed through its lock."""


@dataclass(frozen=True)
class MirrorRow:
    sync_interval: timedelta
    due_at: datetime
    last_sync_at: datetime | None
    last_success_at: datetime | None
    last_error: str | None
    failures: int
    refs_left_out: int
    notes: list[str]


@dataclass(frozen=True)
class Claim:
    """One router's turn to sync a mirror. A takeover raises the row's `tenure`, which voids this claim."""

    repository_id: int
    tenure: int


@dataclass(frozen=True)
class Figures:
    by_state: Mapping[str, int]
    """`ok`, `failing`, or `new` before the first sync."""
    seconds_overdue: float
    """Of the mirror that has waited longest for a router."""


async def follow(connection: Connection, summary: Summary, *, was_configured: bool = False) -> None:
    """Make the row agree with a record. A first sync is due at a random time within the interval.

    A change of settings may have mended what made the syncs fail, so it ends the backoff.
    """
    if summary.sync_interval is None or trash.is_trashed(summary.path):
        query = "DELETE FROM mirrors WHERE repository_id = $1 AND generation <= $2"
        await connection.execute(query, summary.id, summary.generation)
        return
    await connection.execute(
        """
        INSERT INTO mirrors (repository_id, generation, sync_interval, due_at)
        VALUES ($1, $2, $3, now() + random() * $3::interval)
        ON CONFLICT (repository_id) DO UPDATE SET
            generation = greatest(mirrors.generation, $2),
            sync_interval = $3,
            due_at = CASE
                WHEN $4 AND mirrors.failures > 0 THEN now()
                WHEN mirrors.sync_interval <> $3 THEN least(mirrors.due_at, excluded.due_at)
                ELSE mirrors.due_at
            END
        """,
        summary.id,
        summary.generation,
        timedelta(seconds=summary.sync_interval),
        was_configured,
    )


async def remove(connection: Connection, repository_id: int) -> None:
    await connection.execute("DELETE FROM mirrors WHERE repository_id = $1", repository_id)


async def among(connection: Connection, repository_ids: Iterable[int]) -> dict[int, MirrorRow]:
    rows = await connection.fetch(
        """
        SELECT repository_id, sync_interval, due_at, last_sync_at, last_success_at, last_error, failures,
            refs_left_out, notes
        FROM mirrors WHERE repository_id = ANY($1)
        """,
        list(repository_ids),
    )
    return {repository_id: MirrorRow(*columns) for repository_id, *columns in rows}


async def any_due(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT EXISTS (SELECT FROM mirrors WHERE due_at <= now())"))


async def claim(connection: Connection, owner: int, active: Collection[int], limit: int) -> list[Claim]:
    """Those that are due, and that no living router has. Failing ones go last."""
    rows = await connection.fetch(
        """
        WITH due AS MATERIALIZED (
            SELECT repository_id FROM mirrors WHERE due_at <= now() AND repository_id <> ALL($2) AND CASE
                WHEN owner IS NULL OR owner = $1 OR leased_until < now() THEN true
                ELSE pg_try_advisory_xact_lock_shared(owner)
            END ORDER BY failures > 0, due_at LIMIT $3 FOR UPDATE SKIP LOCKED
        )
        UPDATE mirrors SET owner = $1, leased_until = now() + $4, tenure = tenure + 1
        WHERE repository_id IN (SELECT * FROM due) RETURNING repository_id, tenure
        """,
        owner,
        list(active),
        max(limit, 0),
        LEASE,
    )
    return [Claim(*row) for row in rows]


async def renew(connection: Connection, claim: Claim) -> bool:
    """False if it is no mirror any more, or another router has it now."""
    query = (
        "UPDATE mirrors SET leased_until = now() + $3 WHERE repository_id = $1 AND tenure = $2 RETURNING true"
    )
    return bool(await connection.fetchval(query, claim.repository_id, claim.tenure, LEASE))


async def release(connection: Connection, claim: Claim) -> None:
    query = "UPDATE mirrors SET owner = NULL WHERE repository_id = $1 AND tenure = $2"
    await connection.execute(query, claim.repository_id, claim.tenure)


async def note_success(
    connection: Connection, repository_id: int, left_out: int, notes: Sequence[str], pause: timedelta
) -> None:
    await connection.execute(
        """
        UPDATE mirrors SET last_sync_at = now(), last_success_at = now(), last_error = NULL, failures = 0,
            refs_left_out = $2, due_at = now() + $3, notes = coalesce($4, notes)
        WHERE repository_id = $1
        """,
        repository_id,
        left_out,
        pause,
        notes or None,
    )


async def note_failure(connection: Connection, repository_id: int, why: str, pause: timedelta) -> None:
    await connection.execute(
        """
        UPDATE mirrors SET last_sync_at = now(), last_error = $2, failures = failures + 1, due_at = now() + $3
        WHERE repository_id = $1
        """,
        repository_id,
        why,
        pause,
    )


async def figures(connection: Connection) -> Figures:
    rows = await connection.fetch(
        """
        SELECT CASE WHEN failures > 0 THEN 'failing' WHEN last_sync_at IS NULL THEN 'new' ELSE 'ok' END,
            count(*), max(now() - due_at) FILTER (WHERE owner IS NULL AND due_at < now())
        FROM mirrors JOIN repositories USING (repository_id) GROUP BY 1
        """
    )
    waits = [wait.total_seconds() for _, _, wait in rows if wait]
    return Figures({state: count for state, count, _ in rows}, max(waits, default=0))
