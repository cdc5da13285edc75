"""The `tokens` table, and the SSH keys of tokens. A token itself is never stored."""

from collections.abc import Collection
from typing import TypeAlias

import asyncpg

from millpond.cluster.api import models
from millpond.cluster.errors import Conflict, NotFound
from millpond.cluster.security.ssh_keys import SshPublicKey, fingerprint
from millpond.router.catalog.database import Connection

AnyConnection: TypeAlias = "Connection | asyncpg.Connection[asyncpg.Record]"

_FIELDS = ("token_id", "name", "repositories", "access", "expires_at", "created_at")
_COLUMNS = ", ".join(f"tokens.{name}" for name in _FIELDS) + ", refs"
_TOKENS = "tokens LEFT JOIN token_refs USING (token_id)"


def _token(row: asyncpg.Record, refs: list[str] | None) -> models.Token:
    return models.Token(*(row[name] for name in _FIELDS), refs=refs)


async def add(transaction: Connection, digest: bytes, request: models.CreateToken) -> models.Token:
    (row,) = await transaction.fetch(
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
    if request.refs is not None:
        await transaction.execute("INSERT INTO token_refs VALUES ($1, $2)", row["token_id"], request.refs)
    return _token(row, request.refs)


async def export(connection: Connection) -> list[models.ExportedToken]:
    rows = await connection.fetch(
        f"""
        SELECT digest, {_COLUMNS}, ARRAY(
            SELECT public_key || ' ' || comment FROM ssh_keys WHERE token_id = tokens.token_id ORDER BY key_id
        ) AS keys
        FROM {_TOKENS} ORDER BY token_id
        """
    )
    fields = ("name", "repositories", "access", "created_at", "expires_at", "refs", "keys")
    return [models.ExportedToken(row["digest"].hex(), *(row[name] for name in fields)) for row in rows]


async def add_if_absent(transaction: Connection, token: models.ExportedToken) -> int | None:
    """Return its new id. It gets no SSH keys here."""
    token_id: int | None = await transaction.fetchval(
        """
        INSERT INTO tokens (digest, name, repositories, access, expires_at, created_at)
        VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (digest) DO NOTHING RETURNING token_id
        """,
        bytes.fromhex(token.digest),
        token.name,
        token.repositories,
        token.access,
        token.expires_at,
        token.created_at,
    )
    if token_id and token.refs is not None:
        await transaction.execute("INSERT INTO token_refs VALUES ($1, $2)", token_id, token.refs)
    return token_id


async def remove(connection: Connection, token_id: int) -> bool:
    return bool(await connection.fetchval("DELETE FROM tokens WHERE token_id = $1 RETURNING true", token_id))


async def after(connection: Connection, token_id: int, limit: int) -> list[models.Token]:
    query = f"SELECT {_COLUMNS} FROM {_TOKENS} WHERE token_id > $1 ORDER BY token_id LIMIT $2"
    return [_token(row, row["refs"]) for row in await connection.fetch(query, token_id, limit)]


async def changes(connection: AnyConnection) -> int:
    """It counts the changes to tokens, keys and issuers that could take access away."""
    count: int = await connection.fetchval("SELECT changes FROM token_changes")
    return count


async def by_digests(connection: AnyConnection, digests: Collection[bytes]) -> dict[bytes, models.Token]:
    rows = await connection.fetch(
        f"SELECT digest, {_COLUMNS} FROM {_TOKENS} WHERE digest = ANY($1)", list(digests)
    )
    return {row["digest"]: _token(row, row["refs"]) for row in rows}


async def by_keys(connection: AnyConnection, digests: Collection[bytes]) -> dict[bytes, models.Token]:
    query = f"""
        SELECT ssh_keys.digest, {_COLUMNS} FROM {_TOKENS} JOIN ssh_keys USING (token_id)
        WHERE ssh_keys.digest = ANY($1)
    """
    return {row["digest"]: _token(row, row["refs"]) for row in await connection.fetch(query, list(digests))}


def _key(row: asyncpg.Record) -> models.SshKey:
    rest = (row[name] for name in ("public_key", "comment", "created_at"))
    return models.SshKey(row["key_id"], row["token_id"], fingerprint(row["digest"]), *rest)


async def add_key(transaction: Connection, token_id: int, key: SshPublicKey) -> models.SshKey:
    """A key that the token already has is no error, so that the call can be repeated."""
    await _require_token(transaction, token_id, "FOR KEY SHARE")
    await transaction.execute(
        """
        INSERT INTO ssh_keys (key_id, token_id, digest, public_key, comment)
        VALUES (nextval('tokens_token_id_seq'), $1, $2, $3, $4)
        ON CONFLICT DO NOTHING
        """,
        token_id,
        key.digest,
        key.text,
        key.comment,
    )
    row = await transaction.fetchrow("SELECT * FROM ssh_keys WHERE digest = $1", key.digest)
    if row is None:
        raise Conflict("that key was just being removed from a token; add it again")
    if row["token_id"] != token_id:
        raise Conflict(
            f"that key belongs to token {row['token_id']}, and a key can have only one; "
            f"remove it there with `millpond token remove-key {row['token_id']} {row['key_id']}`"
        )
    return _key(row)


async def keys_after(connection: Connection, token_id: int, key_id: int, limit: int) -> list[models.SshKey]:
    await _require_token(connection, token_id)
    query = "SELECT * FROM ssh_keys WHERE token_id = $1 AND key_id > $2 ORDER BY key_id LIMIT $3"
    return list(map(_key, await connection.fetch(query, token_id, key_id, limit)))


async def remove_key(connection: Connection, token_id: int, key_id: int) -> bool:
    query = "DELETE FROM ssh_keys WHERE token_id = $1 AND key_id = $2 RETURNING true"
    return bool(await connection.fetchval(query, token_id, key_id))


async def _require_token(connection: Connection, token_id: int, lock: str = "") -> None:
    if not await connection.fetchval(f"SELECT true FROM tokens WHERE token_id = $1 {lock}", token_id):
        raise NotFound(f"there is no token {token_id}")
