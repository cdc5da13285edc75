"""The `tokens` table. A token itself is never stored."""

from collections.abc import Collection
from typing import TypeAlias

import asyncpg

from millpond.cluster.api import models
from millpond.router.catalog.database import Connection

_AnyConnection: TypeAlias = "Connection | asyncpg.Connection[asyncpg.Record]"


def _token(row: asyncpg.Record) -> models.Token:
    fields = ("token_id", "name", "repositories", "access", "expires_at", "created_at")
    return models.Token(*(row[name] for name in fields))


async def add(connection: Connection, digest: bytes, request: models.CreateToken) -> models.Token:
    (row,) = await connection.fetch(
        """
        INSERT INTO tokens (digest, name, repositories, access, expires_at) VALUES ($1, $2, $3, $4, $5)
        RETURNING *
        """,
        digest,
        request.name,
        request.repositories,
        request.access,
        request.expires_at,
    )
    return _token(row)


async def remove(connection: Connection, token_id: int) -> bytes | None:
    """Return its digest, if there was one."""
    digest: bytes | None = await connection.fetchval(
        "DELETE FROM tokens WHERE token_id = $1 RETURNING digest", token_id
    )
    return digest


async def after(connection: Connection, token_id: int, limit: int) -> list[models.Token]:
    query = "SELECT * FROM tokens WHERE token_id > $1 ORDER BY token_id LIMIT $2"
    return list(map(_token, await connection.fetch(query, token_id, limit)))


async def changes(connection: _AnyConnection) -> int:
    count: int = await connection.fetchval("SELECT changes FROM token_changes")
    return count


async def among(
    connection: _AnyConnection, digests: Collection[bytes]
) -> tuple[int, dict[bytes, models.Token]]:
    """Those that exist, and the number of changes at that moment."""
    query = "SELECT * FROM token_changes LEFT JOIN tokens ON digest = ANY($1)"
    rows = await connection.fetch(query, list(digests))
    return rows[0]["changes"], {row["digest"]: _token(row) for row in rows if row["digest"]}
