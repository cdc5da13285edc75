"""The `log_positions` table."""

from collections import defaultdict
from collections.abc import Mapping

from millpond.cluster.positions import LogPosition, Positions
from millpond.router.catalog.database import Connection


async def load(connection: Connection) -> dict[int, Positions]:
    found: dict[int, Positions] = defaultdict(dict)
    query = "SELECT set_id, storage_id, term, entry FROM log_positions"
    for set_id, storage_id, term, entry in await connection.fetch(query):
        found[set_id][storage_id] = LogPosition(term, entry)
    return found


async def save(connection: Connection, known: Mapping[int, Positions]) -> None:
    """Another router's later positions stay."""
    await connection.executemany(
        """
        INSERT INTO log_positions VALUES ($1, $2, $3, $4)
        ON CONFLICT (set_id, storage_id) DO UPDATE SET term = $3, entry = $4
        WHERE (log_positions.term, log_positions.entry) < ($3, $4)
        """,
        sorted((n, storage_id, *position) for n in known for storage_id, position in known[n].items()),
    )
    await connection.execute(
        """
        DELETE FROM log_positions
        WHERE set_id IN (SELECT set_id FROM storage_sets WHERE retired_at IS NOT NULL)
        """
    )
