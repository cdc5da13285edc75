"""Finding repositories. Pools, and repositories that are still being created, are never found.

Those in the trash are found only by the functions that say so.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc.messages import Network
from millpond.cluster.state import trash
from millpond.cluster.state.records import ObjectFormat, Visibility
from millpond.router.catalog.database import Connection

MAX_ID = 2**63 - 1

IN_TRASH = f"lower(path) LIKE '{trash.PREFIX}%'"
_LIVE = f"NOT {IN_TRASH}"
_FORMER_PATH = "substring(lower(path) FROM '^(?:/[^/]+){4}/(.*)')"


@dataclass(frozen=True, slots=True)
class CatalogRow:
    """A repository as the catalog has it. The last three fields are copied from the log, and may lag."""

    id: int
    path: str
    set_id: int
    epoch: int
    storages: tuple[str, ...]
    object_format: ObjectFormat
    visibility: Visibility
    default_branch: str
    network: Network | None

    def is_at(self, path: str) -> bool:
        return self.path.lower() == path.lower()


def missing(name: object) -> NotFound:
    return NotFound(f"there is no repository {name}")


def missing_from_trash(name: object) -> NotFound:
    return NotFound(f"there is no repository {name} in the trash")


async def by_id(connection: Connection, repository_id: int) -> CatalogRow | None:
    return next(iter(await _select(connection, "repository_id = $1", repository_id)), None)


async def by_path(connection: Connection, path: str) -> CatalogRow | None:
    return next(iter(await _select(connection, "lower(path) = $1", path.lower())), None)


async def by_path_or_redirect(connection: Connection, path: str) -> CatalogRow | None:
    """The repository that has the path, or else the one that its redirect leads to."""
    # One statement, since a rename or a create may come between two.
    condition = """
        repository_id = coalesce(
            (SELECT repository_id FROM repositories WHERE lower(path) = $1),
            (SELECT repository_id FROM redirects WHERE folded_path = $1)
        )
    """
    return next(iter(await _select(connection, condition, path.lower())), None)


async def after(
    connection: Connection,
    repository_id: int,
    limit: int,
    patterns: Sequence[str],
    within: Sequence[str],
    search: str,
) -> list[CatalogRow]:
    """Those that are public or match a pattern of each list, and whose path contains `search`."""
    if not (search.isascii() and search.isprintable()):
        return []
    return await _select(
        connection,
        """
        repository_id > $1
        AND (visibility = 'public' OR (lower(path) LIKE ANY($3) AND lower(path) LIKE ANY($5)))
        AND strpos(lower(path), $4) > 0 ORDER BY repository_id LIMIT $2
        """,
        repository_id,
        limit,
        _for_like(patterns),
        search.lower(),
        _for_like(within),
    )


def _for_like(patterns: Sequence[str]) -> list[str]:
    return [pattern.lower().replace("_", r"\_").replace("*", "%") for pattern in patterns]


async def in_network(connection: Connection, pool_id: int) -> list[CatalogRow]:
    """With those in the trash."""
    return await _select_any(connection, "network_id = $1", pool_id)


async def among(connection: Connection, repository_ids: Sequence[int]) -> list[CatalogRow]:
    """With those in the trash."""
    return await _select_any(connection, "repository_id = ANY($1)", repository_ids)


async def on_set(connection: Connection, set_id: int) -> list[CatalogRow]:
    """With those in the trash."""
    return await _select_any(connection, "set_id = $1 ORDER BY repository_id", set_id)


async def in_trash(connection: Connection, repository_ids: Sequence[int]) -> list[CatalogRow]:
    return await _select_any(connection, f"{IN_TRASH} AND repository_id = ANY($1)", repository_ids)


async def in_trash_after(
    connection: Connection, repository_id: int, limit: int, patterns: Sequence[str], within: Sequence[str]
) -> list[CatalogRow]:
    """Those whose former path matches a pattern of each list."""
    condition = f"""
        {IN_TRASH} AND repository_id > $1 AND {_FORMER_PATH} LIKE ANY($3) AND {_FORMER_PATH} LIKE ANY($4)
        ORDER BY repository_id LIMIT $2
    """
    return await _select_any(
        connection, condition, repository_id, limit, _for_like(patterns), _for_like(within)
    )


async def expired_in_trash(connection: Connection, now: int) -> list[int]:
    """The ids of those that no intent is changing, the longest expired first."""
    query = f"""
        SELECT repository_id FROM repositories
        WHERE {IN_TRASH} AND lower(path) < $1 AND repository_id NOT IN (SELECT repository_id FROM intents)
        ORDER BY lower(path)
    """
    return [n for (n,) in await connection.fetch(query, trash.expiring_at(now))]


async def created_at(connection: Connection, repository_id: int) -> datetime:
    """Or when a recovery of the catalog found it."""
    query = "SELECT created_at FROM repositories WHERE repository_id = $1"
    found: datetime | None = await connection.fetchval(query, repository_id)
    if found is None:
        raise missing(repository_id)
    return found


async def new_id(connection: Connection) -> int:
    repository_id: int = await connection.fetchval("SELECT nextval('repository_ids')")
    return repository_id


async def _select(connection: Connection, condition: str, *arguments: object) -> list[CatalogRow]:
    return await _select_any(connection, f"{_LIVE} AND {condition}", *arguments)


async def _select_any(connection: Connection, condition: str, *arguments: object) -> list[CatalogRow]:
    rows = await connection.fetch(
        f"""
        SELECT repository_id, path, set_id, epoch, storages_of(repository_id) AS storages,
            object_format, visibility, default_branch, network_id, role
        FROM repositories WHERE path IS NOT NULL AND {condition}
        """,
        *arguments,
    )
    return [
        CatalogRow(
            id=row["repository_id"],
            path=row["path"],
            set_id=row["set_id"],
            epoch=row["epoch"],
            storages=tuple(row["storages"]),
            object_format=row["object_format"],
            visibility=row["visibility"],
            default_branch=row["default_branch"],
            network=Network(row["network_id"], row["role"]) if row["role"] else None,
        )
        for row in rows
    ]
