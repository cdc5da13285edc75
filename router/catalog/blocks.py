"""The `blocks` table: purged objects that no restore or import may bring back.

A row outlives its repository. Its subject is one of the names by which a backup can know the repository.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime

from millpond.cluster.api.models import InstallRepository
from millpond.cluster.rpc.purges import Relative
from millpond.cluster.state import trash
from millpond.router.catalog import identity
from millpond.router.catalog.database import Connection


@dataclass(frozen=True)
class Block:
    purged_from: str
    purged_at: datetime


async def add(
    connection: Connection, objects: Collection[str], relatives: Collection[Relative], purged_from: str
) -> None:
    cluster_id = await identity.cluster_id(connection)
    query = "SELECT origin FROM pool_origins WHERE pool_id = ANY($1)"
    origins = [origin for (origin,) in await connection.fetch(query, [each.id for each in relatives])]
    subjects = _subjects(
        [*origins, *(f"{cluster_id}:{each.id}" for each in relatives)],
        (each.path and trash.known_as(each.path) for each in relatives),
        (each.family for each in relatives),
    )
    await connection.execute(
        """
        INSERT INTO blocks (subject, object_id, purged_from)
        SELECT subject, object_id, $3 FROM unnest($1::text[]) AS subject, unnest($2::text[]) AS object_id
        ON CONFLICT DO NOTHING
        """,
        subjects,
        list(objects),
        purged_from,
    )


async def for_install(connection: Connection, path: str, request: InstallRepository) -> list[str]:
    # The key of a restore, or of an import from a cluster, begins with `<cluster id>:<repository id>`.
    source = request.key and ":".join(request.key.split(":")[:2])
    return await _of(connection, _subjects([source, request.pool_origin], [path], [request.family]))


async def at_path(connection: Connection, path: str) -> list[str]:
    return await _of(connection, _subjects([], [path], []))


async def _of(connection: Connection, subjects: Collection[str]) -> list[str]:
    query = "SELECT DISTINCT object_id FROM blocks WHERE subject = ANY($1)"
    return [oid for (oid,) in await connection.fetch(query, subjects)]


async def counts_on_set(connection: Connection, set_id: int) -> dict[int, int]:
    """By id, how many objects were purged from each of the set's repositories and are still blocked."""
    rows = await connection.fetch(
        """
        SELECT repository_id, count(*) FROM repositories
        JOIN blocks ON subject = 'id ' || (SELECT cluster_id FROM cluster_identity) || ':' || repository_id
        WHERE set_id = $1 GROUP BY repository_id
        """,
        set_id,
    )
    return {row["repository_id"]: row["count"] for row in rows}


async def by_object(connection: Connection) -> dict[str, Block]:
    """The latest purge of each."""
    query = "SELECT DISTINCT ON (object_id) object_id, purged_from, purged_at FROM blocks ORDER BY 1, 3 DESC"
    return {oid: Block(path, at) for oid, path, at in await connection.fetch(query)}


async def lift(connection: Connection, oid: str) -> bool:
    """False if it has no row."""
    return bool(await connection.fetchval("DELETE FROM blocks WHERE object_id = $1 RETURNING true", oid))


def _subjects(
    ids: Iterable[str | None], paths: Iterable[str | None], families: Iterable[str | None]
) -> list[str]:
    return list(
        {
            *(f"id {each}" for each in ids if each),
            *(f"path {each.lower()}" for each in paths if each),
            *(f"family {each}" for each in families if each),
        }
    )
