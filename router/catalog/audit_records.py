"""The `audit_records` table."""

from datetime import timedelta

import msgspec

from millpond.cluster.api import models
from millpond.router.catalog.database import Connection


async def add(
    connection: Connection,
    *,
    actor: str,
    address: str,
    request_id: str,
    action: str,
    subject: str,
    request: str | None,
) -> int:
    """`request` is JSON. The record has no status until `finish`."""
    record_id: int = await connection.fetchval(
        """
        INSERT INTO audit_records (actor, address, request_id, action, subject, request)
        VALUES ($1, $2, $3, $4, $5, $6) RETURNING record_id
        """,
        actor,
        address,
        request_id,
        action,
        subject,
        request,
    )
    return record_id


async def finish(connection: Connection, record_id: int, status: int, subject: str | None) -> None:
    query = "UPDATE audit_records SET status = $2, subject = coalesce($3, subject) WHERE record_id = $1"
    await connection.execute(query, record_id, status, subject)


async def before(connection: Connection, record_id: int, limit: int) -> list[models.AuditRecord]:
    rows = await connection.fetch(
        """
        SELECT record_id AS id, at, actor, address, request_id, action, subject, status, request
        FROM audit_records WHERE record_id < $1 ORDER BY record_id DESC LIMIT $2
        """,
        record_id,
        limit,
    )
    return [
        models.AuditRecord(**{**row, "request": msgspec.json.decode(row["request"] or "null")})
        for row in rows
    ]


async def expire(connection: Connection, kept_for: timedelta) -> None:
    await connection.execute("DELETE FROM audit_records WHERE at < now() - $1::interval", kept_for)
