"""The record of every admin call that could change something, refused ones too."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import msgspec

from millpond.cluster.api import models
from millpond.cluster.redaction import redacted
from millpond.cluster.runtime import request_ids
from millpond.router.catalog.database import CatalogUnavailable, Database

_MAX_REQUEST = 16 * 1024
_MAX_SUBJECT = 2048
_PURGE_EVERY = 3600.0


class Audit:
    def __init__(self, database: Database, kept_for: float) -> None:
        self._database, self._kept_for = database, timedelta(seconds=kept_for)

    async def begin(
        self, actor: str, address: str, action: str, subject: str, spec: models.Request | None
    ) -> int:
        """Before anything is done, so that no crash leaves an action without its record."""
        request = None if spec is None else redacted(msgspec.json.encode(spec.for_the_record()).decode())
        if request and len(request) > _MAX_REQUEST:
            request = msgspec.json.encode({"cut": request[:_MAX_REQUEST]}).decode()
        async with self._database.connection() as connection:
            record_id: int = await connection.fetchval(
                """
                INSERT INTO audit_records (actor, address, request_id, action, subject, request)
                VALUES ($1, $2, $3, $4, $5, $6) RETURNING record_id
                """,
                actor,
                address,
                request_ids.current(),
                action,
                _storable(subject),
                request,
            )
        return record_id

    async def end(self, record_id: int, status: int, made: str | None = None) -> None:
        """`made` names what the call has made, and becomes its subject."""
        query = "UPDATE audit_records SET status = $2, subject = coalesce($3, subject)"
        with suppress(CatalogUnavailable):
            async with self._database.connection(timeout=1) as connection:
                await connection.execute(f"{query} WHERE record_id = $1", record_id, status, made)

    async def before(self, record_id: int, limit: int) -> list[models.AuditRecord]:
        async with self._database.connection() as connection:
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

    async def purge_forever(self) -> None:
        while True:
            with suppress(CatalogUnavailable):
                async with self._database.connection(timeout=60) as connection:
                    await connection.execute(
                        "DELETE FROM audit_records WHERE at < now() - $1::interval", self._kept_for
                    )
            await asyncio.sleep(_PURGE_EVERY)


def _storable(text: str) -> str:
    return ascii(redacted(text)[:_MAX_SUBJECT])[1:-1]
