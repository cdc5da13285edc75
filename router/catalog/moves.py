"""Moves that have begun, and the one transaction in which a network changes its storages."""

from collections.abc import Sequence
from dataclasses import dataclass

import asyncpg

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.messages import Summary
from millpond.cluster.state import trash
from millpond.cluster.state.records import Move
from millpond.router.catalog import repositories, storages
from millpond.router.catalog.database import Connection
from millpond.router.catalog.projection import Projection, lags


@dataclass(frozen=True)
class Recorded:
    """A row of `moves`. Once it is `switched`, the catalog routes the network to the target."""

    move: Move
    switched: bool = False


class AlreadyMoving(Conflict):
    pass


class NotProjectedYet(Conflict):
    """A member has just left or been deleted, and its intent has yet to tell the catalog."""


def _recorded(row: asyncpg.Record) -> Recorded:
    fields = (row[name] for name in ("epoch", "repository_id", "source_set", "target_set", "survivor"))
    return Recorded(Move(*fields), row["switched"])


async def begin(
    transaction: Connection, job_id: int | None, repository_id: int, target_set: int, planned_from: int | None
) -> Move | None:
    """Record a move of a repository's or a pool's network. None if it is on the target already."""
    subject = await transaction.fetchrow(
        """
        SELECT set_id, coalesce(network_id, repository_id) AS unit_id FROM repositories
        WHERE repository_id = $1
        """,
        repository_id,
    )
    if subject is None or planned_from not in (None, subject["set_id"]):
        raise repositories.missing(repository_id)
    if subject["set_id"] == target_set:
        return None
    await storages.require_can_receive(transaction, subject["set_id"], target_set)
    row = await transaction.fetchrow(
        """
        INSERT INTO moves (repository_id, unit_id, source_set, target_set, job_id) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (unit_id) WHERE NOT switched DO NOTHING RETURNING *
        """,
        repository_id,
        subject["unit_id"],
        subject["set_id"],
        target_set,
        job_id,
    )
    # The insert waits for a move that is just switching, which may have changed the source.
    query = "SELECT set_id FROM repositories WHERE repository_id = $1"
    if row is None or await transaction.fetchval(query, repository_id) != subject["set_id"]:
        raise AlreadyMoving("another move of the same network is under way")
    return _recorded(row).move


async def begin_revival(
    transaction: Connection, job_id: int | None, source_set: int, target_set: int, survivor: str
) -> Move:
    (row,) = await transaction.fetch(
        """
        INSERT INTO moves (repository_id, source_set, target_set, survivor, job_id) VALUES (0, $1, $2, $3, $4)
        RETURNING *
        """,
        source_set,
        target_set,
        survivor,
        job_id,
    )
    return _recorded(row).move


async def resume_revival(transaction: Connection, job_id: int | None, source_set: int) -> Move | None:
    """Take over a revival that an earlier job, or an earlier owner of this job, left unfinished."""
    query = "UPDATE moves SET job_id = $1 WHERE source_set = $2 AND survivor IS NOT NULL RETURNING *"
    row = await transaction.fetchrow(query, job_id, source_set)
    return _recorded(row).move if row else None


async def rediscover(connection: Connection, move: Move) -> None:
    """Record a move that only a log remembers. It was switched if anything in the catalog has its epoch."""
    await connection.execute(
        """
        INSERT INTO moves (epoch, repository_id, source_set, target_set, survivor, switched)
        SELECT $1, $2, $3, $4, $5, EXISTS (SELECT FROM repositories WHERE set_id = $4 AND epoch = $1)
            OR NOT EXISTS (SELECT FROM repositories WHERE repository_id = $2 AND epoch < $1)
        WHERE (SELECT count(*) FROM storage_sets WHERE set_id IN ($3, $4)) = 2
        ON CONFLICT DO NOTHING
        """,
        move.epoch,
        move.repository_id,
        move.source_set,
        move.target_set,
        move.survivor,
    )


async def epochs(connection: Connection) -> set[int]:
    return {epoch for (epoch,) in await connection.fetch("SELECT epoch FROM moves")}


async def of_job(connection: Connection, job_id: int | None) -> list[Recorded]:
    return list(map(_recorded, await connection.fetch("SELECT * FROM moves WHERE job_id = $1", job_id)))


async def unattended(connection: Connection) -> list[Recorded]:
    query = """
        SELECT moves.* FROM moves LEFT JOIN jobs USING (job_id)
        WHERE job_id IS NULL OR finished_at IS NOT NULL
    """
    return list(map(_recorded, await connection.fetch(query)))


async def disown(connection: Connection, move: Move) -> None:
    """Detach the move from its job, so that any router's supervisor finishes or undoes it."""
    await connection.execute("UPDATE moves SET job_id = NULL WHERE epoch = $1", move.epoch)


async def still_holding(connection: Connection, move: Move) -> list[Move]:
    """The move that last took this network away from the target, if its copies are still there."""
    rows = await connection.fetch(
        """
        SELECT moves.* FROM moves JOIN repositories USING (epoch)
        WHERE repositories.repository_id = $1 AND source_set = $2 AND switched
        """,
        move.repository_id,
        move.target_set,
    )
    return [_recorded(row).move for row in rows]


async def is_current(connection: Connection, move: Move) -> bool:
    """Whether anything is still where this move put it."""
    query = "SELECT EXISTS (SELECT FROM repositories WHERE set_id = $1 AND epoch = $2)"
    return bool(await connection.fetchval(query, move.target_set, move.epoch))


async def forget(connection: Connection, move: Move) -> None:
    await connection.execute("DELETE FROM moves WHERE epoch = $1", move.epoch)


async def mark_switched(transaction: Connection, move: Move) -> bool:
    """False if another router has done it. Both sets' rows are locked from here on."""
    for set_id in sorted((move.source_set, move.target_set)):
        await Projection.lock(transaction, set_id)
    if await transaction.fetchval("SELECT retired_at FROM storage_sets WHERE set_id = $1", move.target_set):
        raise Conflict("the target has been given up for lost")
    query = "UPDATE moves SET switched = true WHERE epoch = $1 AND NOT switched RETURNING true"
    return bool(await transaction.fetchval(query, move.epoch))


async def switch(transaction: Connection, move: Move, summaries: Sequence[Summary]) -> None:
    """`summaries` is the network as the target has adopted it."""
    if not await mark_switched(transaction, move):
        return
    ids = [summary.id for summary in summaries]
    # Writes are stopped until this commits, so only the rows that lag are written one by one.
    listed = {each.id: each for each in await repositories.among(transaction, ids)}
    lagging = [
        each for each in summaries if not each.path or (each.id in listed and lags(listed[each.id], each))
    ]
    await Projection(transaction, move.source_set).update(lagging)
    await transaction.execute(
        "UPDATE repositories SET set_id = $2, epoch = $3 WHERE repository_id = ANY($1) AND epoch <= $3",
        ids,
        move.target_set,
        move.epoch,
    )
    await transaction.execute(
        """
        WITH due AS (
            SELECT repository_id, name
            FROM repositories JOIN storage_set_members USING (set_id) JOIN storages USING (storage_id)
            WHERE repository_id = ANY($1)
        ), ended AS (
            DELETE FROM repository_assignments
            WHERE repository_id = ANY($1) AND (repository_id, storage) NOT IN (SELECT * FROM due)
        )
        INSERT INTO repository_assignments SELECT * FROM due ON CONFLICT DO NOTHING
        """,
        ids,
    )
    # A fork that the log has made, but whose row is not here yet, has moved as well.
    await transaction.execute(
        "UPDATE intents SET set_id = $2 WHERE repository_id = ANY($1)", ids, move.target_set
    )
    try:
        await transaction.execute("SET CONSTRAINTS ALL IMMEDIATE")
    except asyncpg.CheckViolationError as error:
        raise NotProjectedYet(str(error)) from None


async def left_behind(connection: Connection, move: Move) -> dict[int, str]:
    """The paths, by id, of the move's repositories that the catalog still has at the source."""
    rows = await connection.fetch(
        """
        SELECT repository_id, path FROM repositories
        WHERE set_id = $1 AND epoch < $2 AND path IS NOT NULL AND coalesce(network_id, repository_id) = (
            SELECT coalesce(network_id, repository_id) FROM repositories WHERE repository_id = $3
        ) ORDER BY repository_id
        """,
        move.source_set,
        move.epoch,
        move.repository_id,
    )
    return {row["repository_id"]: trash.label(row["path"]) for row in rows}
