"""The `last_backup` table."""

import math

from millpond.router.catalog.database import Connection


async def record(connection: Connection) -> None:
    await connection.execute(
        """
        INSERT INTO last_backup (completed_at) VALUES (now())
        ON CONFLICT (is_only) DO UPDATE SET completed_at = excluded.completed_at
        """
    )


async def age(connection: Connection) -> float:
    """In seconds. It is infinite if there has been no complete backup."""
    found = await connection.fetchval("SELECT extract(epoch FROM now() - completed_at) FROM last_backup")
    return math.inf if found is None else float(found)
