"""Writes what a log has decided into the catalog. A pool's row comes and goes with those of its members."""

from collections.abc import Sequence

import msgspec

from millpond.cluster.rpc.messages import Summary
from millpond.cluster.state import trash
from millpond.cluster.state.records import NO_RULES
from millpond.router.catalog import mirrors
from millpond.router.catalog.database import Connection
from millpond.router.catalog.repositories import CatalogRow


def lags(row: CatalogRow, summary: Summary) -> bool:
    projected = (row.visibility, row.default_branch, row.network)
    return projected != (summary.visibility, summary.default_branch, summary.network)


class Projection:
    """The rows of one storage set, within one transaction."""

    def __init__(self, transaction: Connection, set_id: int) -> None:
        self._transaction, self._set_id = transaction, set_id

    @classmethod
    async def lock(cls, transaction: Connection, set_id: int) -> "Projection":
        # A network never spans sets, so this one lock orders its first fork and its last delete.
        await transaction.execute("SELECT FROM storage_sets WHERE set_id = $1 FOR NO KEY UPDATE", set_id)
        return cls(transaction, set_id)

    async def add(self, summary: Summary, summaries: Sequence[Summary]) -> None:
        """`summaries` has the pool, if the repository has one."""
        await self._insert(summary)
        await self._add_pool_of(summary, summaries)
        if summary.sync_interval:
            await mirrors.follow(self._transaction, summary)

    async def update(self, summaries: Sequence[Summary]) -> None:
        """A summary that comes late changes nothing, and brings back no row that was removed."""
        for summary in summaries:
            before = await self._transaction.fetchrow(
                """
                UPDATE repositories AS projected
                SET generation = $3, visibility = $4, default_branch = $5, network_id = $6, role = $7,
                    quota = $8, protected_refs = $9, read_only = $10, accept_faults = $11,
                    sync_interval = $12, require_lfs_objects = $13, rules = $14, settings_generation = $3
                FROM repositories AS before
                WHERE projected.repository_id = $1 AND before.repository_id = $1
                    AND projected.set_id = $2 AND projected.generation < $3
                RETURNING before.network_id
                """,
                summary.id,
                self._set_id,
                *_projected(summary),
            )
            if before:
                await mirrors.follow(self._transaction, summary, was_configured=True)
            if before and before["network_id"] != (summary.network.id if summary.network else None):
                await self._add_pool_of(summary, summaries)
                await self._remove_if_unused(before["network_id"])

    async def rename(self, repository_id: int, path: str) -> None:
        before = await self._transaction.fetchval(
            """
            UPDATE repositories AS renamed SET path = $2 FROM repositories AS before
            WHERE renamed.repository_id = $1 AND before.repository_id = $1 RETURNING before.path
            """,
            repository_id,
            path,
        )
        if trash.is_trashed(before) and trash.known_as(before).lower() != path.lower():
            # Old clones must not push to what may have been restored only to be looked at.
            await self._transaction.execute("DELETE FROM redirects WHERE repository_id = $1", repository_id)

    async def remove(self, repository_id: int) -> None:
        pool_id = await self._transaction.fetchval(
            "DELETE FROM repositories WHERE repository_id = $1 RETURNING network_id", repository_id
        )
        await self._remove_if_unused(pool_id)
        await mirrors.remove(self._transaction, repository_id)

    async def _add_pool_of(self, member: Summary, summaries: Sequence[Summary]) -> None:
        if member.network:
            (pool,) = {summary for summary in summaries if summary.id == member.network.id}
            await self._insert(pool)

    async def _remove_if_unused(self, pool_id: int | None) -> None:
        if pool_id is not None:
            await self._transaction.execute(
                """
                DELETE FROM repositories
                WHERE repository_id = $1 AND NOT EXISTS (SELECT FROM repositories WHERE network_id = $1)
                """,
                pool_id,
            )

    async def _insert(self, summary: Summary) -> None:
        await self._transaction.execute(
            """
            WITH added AS (
                INSERT INTO repositories (
                    repository_id, path, set_id, epoch, object_format,
                    generation, visibility, default_branch, network_id, role,
                    quota, protected_refs, read_only, accept_faults, sync_interval, require_lfs_objects,
                    rules, settings_generation
                )
                VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $6)
                ON CONFLICT (repository_id) DO NOTHING RETURNING repository_id, set_id
            )
            INSERT INTO repository_assignments
            SELECT repository_id, name
            FROM added JOIN storage_set_members USING (set_id) JOIN storages USING (storage_id)
            """,
            summary.id,
            summary.path,
            self._set_id,
            summary.epoch,
            summary.object_format,
            *_projected(summary),
        )


def _projected(summary: Summary) -> tuple[object, ...]:
    branch = None if summary.path is None else summary.default_branch
    network = (summary.network.id, summary.network.role) if summary.network else (None, None)
    limits = summary.quota, list(summary.protection.refs), summary.protection.read_only
    return (
        summary.generation,
        summary.visibility,
        branch,
        *network,
        *limits,
        summary.accept_faults,
        summary.sync_interval,
        summary.require_lfs_objects,
        None if summary.rules == NO_RULES else msgspec.json.encode(summary.rules).decode(),
    )
