"""The `jobs` table."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta

import asyncpg
import msgspec

from millpond.cluster.api import models
from millpond.cluster.errors import ErrorDetail, NotFound
from millpond.cluster.state.records import Origin
from millpond.router.catalog.database import Connection
from millpond.router.catalog.intents import LEASE
from millpond.router.catalog.job_specs import Request

KEPT_FOR = timedelta(days=30)

_REQUEST: msgspec.json.Decoder[Request] = msgspec.json.Decoder(Request)
_SHOWN = "job_id, request->>'kind' AS kind, subject, state, progress, result, error, created_at, finished_at"


@dataclass(frozen=True)
class Claim:
    """One router's ownership of a job. A takeover raises the row's `tenure`, which voids this claim."""

    job_id: int
    tenure: int
    request: Request
    cancelling: bool


def _json(value: object) -> str | None:
    return None if value is None else msgspec.json.encode(value).decode()


def _job(row: asyncpg.Record) -> models.Job:
    return models.Job(
        id=row["job_id"],
        kind=row["kind"],
        subject=row["subject"],
        state=row["state"],
        progress=msgspec.json.decode(row["progress"], type=models.Progress),
        result=msgspec.json.decode(row["result"] or "null"),
        error=msgspec.json.decode(row["error"], type=ErrorDetail) if row["error"] else None,
        created_at=row["created_at"],
        finished_at=row["finished_at"],
    )


async def add(connection: Connection, request: Request, subject: str) -> models.Job:
    # The update changes nothing. It makes the statement return the job that is open already.
    (row,) = await connection.fetch(
        f"""
        INSERT INTO jobs (subject, request, key) VALUES ($1, $2, $3)
        ON CONFLICT (key) WHERE finished_at IS NULL DO UPDATE SET key = jobs.key RETURNING {_SHOWN}
        """,
        subject,
        _json(request),
        request.key,
    )
    return _job(row)


async def get(connection: Connection, job_id: int) -> models.Job:
    row = await connection.fetchrow(f"SELECT {_SHOWN} FROM jobs WHERE job_id = $1", job_id)
    if row is None:
        raise NotFound(f"there is no job {job_id}")
    return _job(row)


async def before(connection: Connection, job_id: int, limit: int) -> list[models.Job]:
    query = f"SELECT {_SHOWN} FROM jobs WHERE job_id < $1 ORDER BY job_id DESC LIMIT $2"
    return list(map(_job, await connection.fetch(query, job_id, limit)))


async def cancel(connection: Connection, *, job_id: int | None = None, key: str | None = None) -> None:
    """A running job stops at the next point where it safely can."""
    await connection.execute(
        """
        UPDATE jobs SET cancelling = true,
            finished_at = CASE WHEN state = 'queued' THEN now() END,
            state = CASE WHEN state = 'queued' THEN 'cancelled' ELSE state END
        WHERE (job_id = $1 OR key = $2) AND finished_at IS NULL
        """,
        job_id,
        key,
    )


async def any_open_besides(connection: Connection, running: Collection[int]) -> bool:
    query = "SELECT EXISTS (SELECT FROM jobs WHERE finished_at IS NULL AND job_id <> ALL($1))"
    return bool(await connection.fetchval(query, list(running)))


async def claim(
    connection: Connection, owner: int, active: Collection[int], limit: int, awaited: Collection[int] = ()
) -> list[Claim]:
    """Up to `limit` new jobs, and any number that cannot wait.

    Those are repairs, revivals, the jobs that a request has `awaited`, and jobs whose router is gone, which
    may have a network frozen.
    """
    rows = await connection.fetch(
        """
        WITH urgent AS MATERIALIZED (
            SELECT job_id FROM jobs WHERE finished_at IS NULL AND job_id <> ALL($2) AND CASE
                WHEN state = 'queued' THEN request->>'kind' IN ('repair', 'accept-dataloss')
                    OR job_id = ANY($5)
                WHEN leased_until < now() OR owner = $1 THEN true
                ELSE pg_try_advisory_xact_lock_shared(owner)
            END FOR UPDATE SKIP LOCKED
        ), waiting AS MATERIALIZED (
            SELECT job_id FROM jobs WHERE finished_at IS NULL AND state = 'queued'
            ORDER BY job_id LIMIT $3 FOR UPDATE SKIP LOCKED
        )
        UPDATE jobs SET state = 'running', owner = $1, leased_until = now() + $4, tenure = tenure + 1
        WHERE job_id IN (SELECT * FROM urgent UNION SELECT * FROM waiting)
        RETURNING job_id, tenure, request, cancelling
        """,
        owner,
        list(active),
        max(limit, 0),
        LEASE,
        list(awaited),
    )
    return [
        Claim(job_id, tenure, _REQUEST.decode(request), cancelling)
        for job_id, tenure, request, cancelling in rows
    ]


async def report(connection: Connection, claim: Claim, progress: models.Progress) -> bool | None:
    """Renew the lease. Return whether the job should stop, or None if another router has it now."""
    cancelling: bool | None = await connection.fetchval(
        """
        UPDATE jobs SET progress = $3, leased_until = now() + $4 WHERE job_id = $1 AND tenure = $2
        RETURNING cancelling
        """,
        claim.job_id,
        claim.tenure,
        _json(progress),
        LEASE,
    )
    return cancelling


async def end(
    connection: Connection,
    claim: Claim,
    state: models.JobState,
    progress: models.Progress,
    result: object = None,
    error: ErrorDetail | None = None,
) -> None:
    await connection.execute(
        """
        UPDATE jobs SET state = $3, progress = $4, result = $5, error = $6, finished_at = now(), owner = NULL
        WHERE job_id = $1 AND tenure = $2
        """,
        claim.job_id,
        claim.tenure,
        state,
        _json(progress),
        _json(result),
        _json(error),
    )


async def keep_result(transaction: Connection, job_id: int | None, result: object) -> None:
    """For work that cannot be done twice, in the transaction that does it."""
    await transaction.execute("UPDATE jobs SET result = $2 WHERE job_id = $1", job_id, _json(result))


async def last_origin_of(connection: Connection, repository_id: int) -> Origin | None:
    """The URL and credentials with which a job that is still kept last imported or synced the repository."""
    origin = await connection.fetchval(
        """
        SELECT origin FROM (
            SELECT job_id, CASE
                WHEN request->>'kind' = 'sync' AND request->>'repository_id' = $1 THEN request->>'origin'
                WHEN request->>'kind' = 'import' AND result->>'id' = $1 THEN request->'source'->>'origin'
            END AS origin FROM jobs WHERE state = 'done'
        ) AS found WHERE origin IS NOT NULL ORDER BY job_id DESC LIMIT 1
        """,
        str(repository_id),
    )
    return msgspec.json.decode(origin, type=Origin) if origin else None


async def forget_origins_of(connection: Connection, repository_id: int) -> None:
    """A job that is done is never read as a request again."""
    await connection.execute(
        """
        UPDATE jobs SET request = request - 'origin' #- '{source,origin}' WHERE state = 'done' AND (
            request->>'kind' = 'sync' AND request->>'repository_id' = $1
            OR request->>'kind' = 'import' AND result->>'id' = $1
        )
        """,
        str(repository_id),
    )


async def counts(connection: Connection) -> dict[str, int]:
    rows = await connection.fetch("SELECT state, count(*) FROM jobs GROUP BY state")
    return {row["state"]: row["count"] for row in rows}


async def expire(connection: Connection) -> None:
    await connection.execute("DELETE FROM jobs WHERE finished_at < now() - $1::interval", KEPT_FOR)
