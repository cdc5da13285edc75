"""Which cluster this is, and which of its pools stands for one that a backup names."""

from dataclasses import dataclass

from millpond.router.catalog.database import Connection
from millpond.router.catalog.repositories import MAX_ID


@dataclass(frozen=True)
class Pool:
    id: int
    set_id: int


async def cluster_id(connection: Connection) -> str:
    found: str = await connection.fetchval("SELECT cluster_id FROM cluster_identity")
    return found


async def pool_from(connection: Connection, origin: str) -> Pool | None:
    """The newest pool that was restored or imported from `origin`.

    A pool of this cluster also matches its own name, `<cluster id>:<pool id>`.
    """
    cluster, _, number = origin.partition(":")
    is_own = cluster == await cluster_id(connection) and number.isdecimal() and int(number) <= MAX_ID
    row = await connection.fetchrow(
        """
        SELECT repository_id, set_id FROM repositories
        WHERE path IS NULL AND repository_id IN (
            SELECT pool_id FROM pool_origins WHERE origin = $1 UNION SELECT $2::bigint
        )
        ORDER BY repository_id DESC LIMIT 1
        """,
        origin,
        int(number) if is_own else None,
    )
    return Pool(*row) if row else None


async def record(transaction: Connection, pool_id: int, origin: str) -> None:
    await transaction.execute(
        """
        INSERT INTO pool_origins SELECT repository_id, $2 FROM repositories WHERE repository_id = $1
        ON CONFLICT DO NOTHING
        """,
        pool_id,
        origin,
    )
