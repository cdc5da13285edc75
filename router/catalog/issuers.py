"""The `issuers` table."""

from collections.abc import Callable, Collection

import asyncpg

from millpond.cluster.api import models
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, NotFound
from millpond.cluster.security import issuer_keys
from millpond.router.catalog.database import Connection
from millpond.router.catalog.tokens import AnyConnection

_IS_NAMED = "regexp_replace(name, '/+', '/', 'g') = regexp_replace($1, '/+', '/', 'g')"


def _issuer(row: asyncpg.Record) -> models.Issuer:
    keys = [
        models.IssuerKey(key.id, key.algorithm, key.pem) for key in map(issuer_keys.parse, row["public_keys"])
    ]
    return models.Issuer(
        row["name"], row["repositories"], row["access"], row["audience"], keys, row["created_at"]
    )


def missing(name: str) -> NotFound:
    return NotFound(f"there is no issuer {quoted(name)}")


async def add(connection: Connection, request: models.CreateIssuer) -> models.Issuer:
    row = await connection.fetchrow(
        """
        INSERT INTO issuers (name, repositories, access, audience, public_keys) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT DO NOTHING RETURNING *
        """,
        request.name,
        request.repositories,
        request.access,
        request.audience,
        [request.public_key],
    )
    if row is None:
        raise Conflict(
            f"there is an issuer {quoted(request.name)} already; to rotate its key, add another to it"
        )
    return _issuer(row)


async def add_if_absent(connection: Connection, issuer: models.ExportedIssuer) -> bool:
    query = """
        INSERT INTO issuers (name, repositories, access, audience, public_keys) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT DO NOTHING RETURNING true
    """
    values = issuer.name, issuer.repositories, issuer.access, issuer.audience, issuer.public_keys
    return bool(await connection.fetchval(query, *values))


async def every(connection: Connection) -> list[models.Issuer]:
    return list(map(_issuer, await connection.fetch("SELECT * FROM issuers")))


async def by_names(connection: AnyConnection, names: Collection[str]) -> list[models.Issuer]:
    return list(
        map(_issuer, await connection.fetch("SELECT * FROM issuers WHERE name = ANY($1)", list(names)))
    )


async def change_keys(
    transaction: Connection, name: str, change: Callable[[models.Issuer], list[str]]
) -> models.Issuer:
    """`change` gives the keys that it is to have, in PEM."""
    if (
        row := await transaction.fetchrow(f"SELECT * FROM issuers WHERE {_IS_NAMED} FOR UPDATE", name)
    ) is None:
        raise missing(name)
    query = "UPDATE issuers SET public_keys = $2 WHERE name = $1 RETURNING *"
    return _issuer((await transaction.fetch(query, row["name"], change(_issuer(row))))[0])


async def remove(connection: Connection, name: str) -> None:
    if not await connection.fetchval(f"DELETE FROM issuers WHERE {_IS_NAMED} RETURNING true", name):
        raise missing(name)
