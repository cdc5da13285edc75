"""Reads every repository's row at once, and overwrites the rows that disagree with the logs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from millpond.cluster.rpc.messages import Network, Summary
from millpond.router.catalog import decommission
from millpond.router.catalog.database import Connection
from millpond.router.catalog.watermarks import Recovery


@dataclass(frozen=True, slots=True)
class Row:
    """The columns of a repository that a recovery compares with its log."""

    path: str
    set_id: int
    epoch: int
    generation: int
    settings: tuple[str, str, Network | None]
    """Its visibility, default branch and network."""


@dataclass(frozen=True)
class Contents:
    """All that a recovery reads from the catalog."""

    rows: Mapping[int, Row]
    """By repository id, without pools."""
    with_intent: frozenset[int]
    open_epochs: frozenset[int]
    """Of the moves that the catalog knows of, and has not switched to yet."""
    move_epochs: frozenset[int]
    """Of all the moves that it knows of."""


@dataclass(frozen=True, slots=True)
class Placed:
    """A repository or pool as the log of this set has it."""

    set_id: int
    summary: Summary


async def lock(transaction: Connection) -> None:
    """Blocks every change of a name or a placement until the commit."""
    # The transaction is idle while its caller asks the nodes.
    await transaction.execute("SET LOCAL idle_in_transaction_session_timeout = '2min'")
    # In the order in which other transactions take them.
    await transaction.execute("LOCK TABLE storages, storage_sets, intents, moves IN EXCLUSIVE MODE")


async def contents(connection: Connection) -> Contents:
    with_intent = frozenset(n for (n,) in await connection.fetch("SELECT repository_id FROM intents"))
    moves = await connection.fetch("SELECT epoch, switched FROM moves")
    found = await connection.fetch(
        """
        SELECT repository_id, path, set_id, epoch, generation, visibility, default_branch, network_id, role
        FROM repositories WHERE path IS NOT NULL
        """
    )
    rows = {
        id: Row(path, set_id, epoch, generation, (visibility, branch, Network(pool, role) if role else None))
        for id, path, set_id, epoch, generation, visibility, branch, pool, role in found
    }
    open_epochs = frozenset(epoch for epoch, switched in moves if not switched)
    return Contents(rows, with_intent, open_epochs, frozenset(epoch for epoch, _ in moves))


async def apply(transaction: Connection, removed: Collection[int], written: Sequence[Placed]) -> None:
    """Rows are updated in place, so that their webhooks stay. `written` has the pools of its members."""
    ids = [each.summary.id for each in written]
    await transaction.execute("DELETE FROM repositories WHERE repository_id = ANY($1)", list(removed))
    # Two repositories may have swapped their paths. No real path begins with a slash.
    await transaction.execute(
        """
        UPDATE repositories SET path = '/' || repository_id
        WHERE repository_id = ANY($1) AND path IS NOT NULL
        """,
        ids,
    )
    await transaction.executemany(
        """
        INSERT INTO repositories (
            repository_id, path, set_id, epoch, object_format,
            generation, visibility, default_branch, network_id, role
        )
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
        ON CONFLICT (repository_id) DO UPDATE SET path = $2, set_id = $3, epoch = $4, object_format = $5,
            generation = $6, visibility = $7, default_branch = $8, network_id = $9, role = $10
        """,
        map(_values, written),
    )
    await transaction.execute("DELETE FROM repository_assignments WHERE repository_id = ANY($1)", ids)
    await transaction.execute(
        """
        INSERT INTO repository_assignments SELECT repository_id, name
        FROM repositories JOIN storage_set_members USING (set_id) JOIN storages USING (storage_id)
        WHERE repository_id = ANY($1)
        """,
        ids,
    )
    await transaction.execute(
        """
        DELETE FROM path_claims
        WHERE repository_id = ANY($1) AND repository_id NOT IN (SELECT repository_id FROM intents)
        """,
        ids,
    )
    await transaction.execute(
        """
        -- A member whose own fate is not known yet cannot follow its pool to another set.
        UPDATE repositories AS member SET network_id = NULL, role = NULL FROM repositories AS pool
        WHERE member.network_id = pool.repository_id AND member.set_id <> pool.set_id;

        DELETE FROM repositories AS pool
        WHERE path IS NULL AND NOT EXISTS (SELECT FROM repositories WHERE network_id = pool.repository_id)
        """
    )
    await decommission.drop_unused_claims(transaction)
    for set_id in {each.set_id for each in written}:
        await decommission.claim_paths(transaction, set_id)


async def record_outcome(
    transaction: Connection, set_id: int, recovery: Recovery | None, discrepancy: str | None
) -> None:
    """Also recomputes the count and checksum, since a restore of rows bypasses their triggers."""
    await transaction.execute(
        """
        UPDATE storage_sets SET recovery = $2, discrepancy = $3, (repositories, names_checksum) = (
            SELECT count(path), xor_of(name_checksum(repository_id, epoch, path))
            FROM repositories WHERE set_id = $1
        )
        WHERE set_id = $1
        """,
        set_id,
        recovery,
        discrepancy,
    )


def _values(placed: Placed) -> tuple[object, ...]:
    summary, network = placed.summary, placed.summary.network
    return (
        *(summary.id, summary.path, placed.set_id, summary.epoch, summary.object_format),
        *(summary.generation, summary.visibility, summary.default_branch if summary.path else None),
        *((network.id, network.role) if network else (None, None)),
    )
