"""The `intents` table: operations that are recorded but not finished, and which router owns each."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import msgspec

from millpond.cluster.errors import Conflict, StaleRoute, Unavailable
from millpond.cluster.rpc.messages import Configure, Create, Delete, Fork, Install, Operation, Summary
from millpond.router.catalog import identity, repositories
from millpond.router.catalog.database import Connection
from millpond.router.catalog.projection import Projection

LEASE = timedelta(seconds=5)
"""It matters only when an owner hangs or is cut off. One that dies is noticed through its lock."""
RETRY_DELAY = timedelta(seconds=1)
"""The wait before an intent that was released is tried again."""

_OPERATION: msgspec.json.Decoder[Operation] = msgspec.json.Decoder(Operation)


@dataclass(frozen=True)
class Intent:
    """An operation on its way to a log. A repository has at most one intent at a time."""

    request_id: str
    set_id: int
    operation: Operation
    tenure: int = 1
    """Rises at each takeover, so that a former owner can no longer undo or release the intent."""
    idempotency_hash: bytes | None = None
    """Identifies a repeat of the client's request, if that had an idempotency key."""
    is_for_trash: bool = False
    """It is recorded only if the repository is in the trash. Any other is only if it is not."""

    @property
    def repository_id(self) -> int:
        return self.operation.repository_id

    @property
    def subject_id(self) -> int:
        """The repository whose storage set the operation must go to."""
        if isinstance(self.operation, Install):
            return self.operation.borrows_from or self.repository_id
        return self.operation.parent_id if isinstance(self.operation, Fork) else self.repository_id

    @property
    def path(self) -> str | None:
        """The path that it gives to the repository."""
        return (
            self.operation.path if isinstance(self.operation, Create | Fork | Install | Configure) else None
        )

    @property
    def kind(self) -> str:
        return type(self.operation).__name__.lower()


@dataclass(frozen=True)
class Orphan:
    """An intent that this router has taken over, and why."""

    intent: Intent
    reason: str


class Busy(Conflict):
    """The repository has an intent already."""


class Repeated(Conflict):
    """The path was claimed by an earlier try at the same request."""

    def __init__(self, repository_id: int, path: str) -> None:
        super().__init__("an earlier try at this request is still in progress; try again shortly")
        self.repository_id, self.path = repository_id, path


class SetRetired(Unavailable):
    """The set that was chosen for a new repository has just been retired."""


class PlacedElsewhere(StaleRoute):
    """The repository has moved, so the result from its old set does not count."""


async def require_live(connection: Connection, set_id: int) -> None:
    """The set cannot be retired until the transaction ends."""
    query = "SELECT true FROM storage_sets WHERE set_id = $1 AND retired_at IS NULL FOR KEY SHARE"
    if not await connection.fetchval(query, set_id):
        raise SetRetired("its storage set has just been retired. Nothing was changed; try again")


async def record(transaction: Connection, intent: Intent, owner: int) -> Intent:
    """Return it with the set that its repository is on by now."""
    intent = replace(intent, set_id=await _set_of(transaction, intent.subject_id) or intent.set_id)
    await require_live(transaction, intent.set_id)
    recorded = await transaction.fetchval(
        """
        INSERT INTO intents (repository_id, request_id, set_id, operation, owner, leased_until)
        VALUES ($1, $2, $3, $4, $5, now() + $6) ON CONFLICT (repository_id) DO NOTHING RETURNING true
        """,
        intent.repository_id,
        intent.request_id,
        intent.set_id,
        msgspec.json.encode(intent.operation).decode(),
        owner,
        LEASE,
    )
    if not recorded:
        raise Busy(f"repository {intent.repository_id} is being changed")
    # Only now is it certain that no delete is about to finish.
    if intent.is_for_trash:
        if not await repositories.in_trash(transaction, [intent.repository_id]):
            raise repositories.missing_from_trash(intent.repository_id)
    elif not isinstance(intent.operation, Create | Fork | Install) and not await repositories.by_id(
        transaction, intent.repository_id
    ):
        raise repositories.missing(intent.repository_id)
    if intent.path is not None:
        await _claim(transaction, intent.path, intent.repository_id, intent.idempotency_hash)
    return intent


async def follow(connection: Connection, intent: Intent) -> Intent:
    """Point the intent at the repository's current set, after the recorded set did not have it."""
    recorded = await connection.fetchval(
        "SELECT set_id FROM intents WHERE request_id = $1", intent.request_id
    )
    set_id = await _set_of(connection, intent.repository_id)
    if set_id is None and recorded in (None, intent.set_id):
        set_id = await _set_of(connection, intent.subject_id)
    moved = replace(intent, set_id=set_id or recorded or intent.set_id)
    if moved != intent:
        await connection.execute(
            "UPDATE intents SET set_id = $2 WHERE request_id = $1", intent.request_id, moved.set_id
        )
    return moved


async def _set_of(connection: Connection, repository_id: int) -> int | None:
    set_id: int | None = await connection.fetchval(
        "SELECT set_id FROM repositories WHERE repository_id = $1", repository_id
    )
    return set_id


async def finish(transaction: Connection, intent: Intent, summaries: Sequence[Summary]) -> None:
    """Bring the catalog in line with the log's result. If several routers try, the first does it."""
    projection = await Projection.lock(transaction, intent.set_id)
    recorded = await transaction.fetchval(
        "DELETE FROM intents WHERE request_id = $1 RETURNING set_id", intent.request_id
    )
    if recorded is None:
        return
    if (await _set_of(transaction, intent.repository_id) or recorded) != intent.set_id:
        raise PlacedElsewhere("the repository has moved")
    match intent.operation:
        case Create(repository_id=id) | Fork(repository_id=id) | Install(repository_id=id):
            (added,) = {summary for summary in summaries if summary.id == id}
            await projection.add(added, summaries)
            summaries = [summary for summary in summaries if summary.id != id]
        case Configure(repository_id=id, path=str(path)):
            await projection.rename(id, path)
            await _drop_spare_claims(transaction, id)
        case Delete(repository_id=id):
            await projection.remove(id)
            await _drop_spare_claims(transaction, id)
    await projection.update(summaries)
    if isinstance(made := intent.operation, Install) and made.pool_id and made.pool_origin:
        await identity.record(transaction, made.pool_id, made.pool_origin)


async def undo(transaction: Connection, intent: Intent) -> bool:
    """False if another router has taken the intent over, and so may be carrying it out."""
    undone = await transaction.fetchval(
        "DELETE FROM intents WHERE request_id = $1 AND tenure = $2 RETURNING true",
        intent.request_id,
        intent.tenure,
    )
    if undone:
        await _drop_spare_claims(transaction, intent.repository_id)
    return bool(undone)


async def release(connection: Connection, intent: Intent) -> None:
    await connection.execute(
        "UPDATE intents SET owner = NULL, leased_until = now() + $3 WHERE request_id = $1 AND tenure = $2",
        intent.request_id,
        intent.tenure,
        RETRY_DELAY,
    )


async def renew(connection: Connection, owner: int, request_ids: Collection[str]) -> None:
    await connection.execute(
        """
        UPDATE intents SET leased_until = now() + $3 WHERE request_id IN (
            SELECT request_id FROM intents WHERE owner = $1 AND request_id = ANY($2) FOR UPDATE SKIP LOCKED
        )
        """,
        owner,
        list(request_ids),
        LEASE,
    )


async def any_besides(connection: Connection, active: Collection[str]) -> bool:
    query = "SELECT EXISTS (SELECT FROM intents WHERE request_id <> ALL($1))"
    return bool(await connection.fetchval(query, list(active)))


async def take_over(connection: Connection, owner: int, active: Collection[str], limit: int) -> list[Orphan]:
    rows = await connection.fetch(
        """
        WITH orphans AS MATERIALIZED (
            SELECT request_id, CASE
                WHEN owner IS NULL THEN 'its outcome is still unknown'
                WHEN leased_until < now() THEN 'its lease ran out'
                ELSE 'its router is gone'
            END AS reason
            FROM intents
            WHERE request_id <> ALL($2) AND (
                leased_until < now() OR CASE WHEN owner <> $1 THEN pg_try_advisory_xact_lock_shared(owner) END
            )
            ORDER BY leased_until LIMIT $3 FOR UPDATE SKIP LOCKED
        )
        UPDATE intents SET owner = $1, leased_until = now() + $4, tenure = tenure + 1
        FROM orphans WHERE intents.request_id = orphans.request_id
        RETURNING intents.request_id, set_id, operation, tenure, reason
        """,
        owner,
        list(active),
        limit,
        LEASE,
    )
    return [
        Orphan(Intent(request_id, set_id, _OPERATION.decode(operation), tenure), reason)
        for request_id, set_id, operation, tenure, reason in rows
    ]


async def is_claimed(connection: Connection, path: str, idempotency_hash: bytes) -> bool:
    """Whether a request with this idempotency hash has claimed the path."""
    query = "SELECT true FROM path_claims WHERE folded_path = $1 AND claimed_by = $2"
    return bool(await connection.fetchval(query, path.lower(), idempotency_hash))


async def claimed_among(connection: Connection, paths: Sequence[str]) -> set[str]:
    """In lower case, those that a repository has or is about to get."""
    query = "SELECT folded_path FROM path_claims WHERE folded_path = ANY($1)"
    return {row[0] for row in await connection.fetch(query, [path.lower() for path in paths])}


async def _claim(
    transaction: Connection, path: str, repository_id: int, idempotency_hash: bytes | None
) -> None:
    # The update changes nothing. It makes the statement return the holder of a claim that exists.
    ((holder, holders_hash),) = await transaction.fetch(
        """
        INSERT INTO path_claims VALUES ($1, $2, $3)
        ON CONFLICT (folded_path) DO UPDATE SET repository_id = path_claims.repository_id
        RETURNING repository_id, claimed_by
        """,
        path.lower(),
        repository_id,
        idempotency_hash,
    )
    if holder == repository_id:
        return
    if idempotency_hash and idempotency_hash == holders_hash:
        raise Repeated(holder, path)
    if existing := await repositories.by_path(transaction, path):
        case = "" if existing.path == path else " (paths are matched without letter case)"
        raise Conflict(f"{existing.path} already exists{case}")
    raise Conflict(f"{path} is taken by a repository that is being created or renamed")


async def _drop_spare_claims(transaction: Connection, repository_id: int) -> None:
    await transaction.execute(
        """
        DELETE FROM path_claims WHERE repository_id = $1
            AND folded_path IS DISTINCT FROM (SELECT lower(path) FROM repositories WHERE repository_id = $1)
        """,
        repository_id,
    )
