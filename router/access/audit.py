"""The record of every admin call that could change something, refused ones too."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import msgspec

from millpond.cluster.api import models
from millpond.cluster.redaction import redacted
from millpond.cluster.runtime import request_ids
from millpond.router.catalog import audit_records
from millpond.router.catalog.database import CatalogUnavailable, Database

_MAX_REQUEST = 16 * 1024
_MAX_SUBJECT = 2048
_EXPIRE_EVERY = 3600.0


class Audit:
    """Writes each record before its call runs, with secrets redacted, and adds the status afterwards."""

    def __init__(self, database: Database, kept_for: float) -> None:
        self._database, self._kept_for = database, timedelta(seconds=kept_for)

    async def begin(
        self, actor: str, address: str, action: str, subject: str, body: models.Request | None
    ) -> int:
        """Before anything is done, so that no crash leaves an action without its record."""
        request = None if body is None else redacted(msgspec.json.encode(body.for_the_record()).decode())
        if request and len(request) > _MAX_REQUEST:
            request = msgspec.json.encode({"cut": request[:_MAX_REQUEST]}).decode()
        async with self._database.connection() as connection:
            return await audit_records.add(
                connection,
                actor=actor,
                address=address,
                request_id=request_ids.current(),
                action=action,
                subject=_storable(subject),
                request=request,
            )

    async def end(self, record_id: int, status: int, created: str | None = None) -> None:
        """`created` names what the call has created, and becomes the record's subject."""
        with suppress(CatalogUnavailable):
            async with self._database.connection(timeout=1) as connection:
                await audit_records.finish(connection, record_id, status, created)

    async def before(self, record_id: int, limit: int) -> list[models.AuditRecord]:
        async with self._database.connection() as connection:
            return await audit_records.before(connection, record_id, limit)

    async def expire_forever(self) -> None:
        while True:
            with suppress(CatalogUnavailable):
                async with self._database.connection(timeout=60) as connection:
                    await audit_records.expire(connection, self._kept_for)
            await asyncio.sleep(_EXPIRE_EVERY)


def _storable(text: str) -> str:
    return ascii(redacted(text)[:_MAX_SUBJECT])[1:-1]
