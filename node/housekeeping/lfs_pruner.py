"""Drops the LFS objects that no stored pointer names, from a repository or a pool.

A pointer counts whether or not a ref reaches it, so an object outlasts the Git objects that lead to it.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import AsyncExitStack

from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.entries import PruneLfs
from millpond.cluster.state.records import PackKey, Repository
from millpond.node.consensus.proposer import was_accepted
from millpond.node.context import SetContext
from millpond.node.git.lfs_search import Pointers, PointerSearch
from millpond.node.git.refs import RefTable
from millpond.node.housekeeping.policy import HousekeepingPolicy
from millpond.node.housekeeping.roots import RootReader, distinct_packs
from millpond.node.housekeeping.tasks import Task
from millpond.node.lfs import lookup, selection
from millpond.node.lfs.selection import PUSH_WINDOW
from millpond.node.replicas.applier import Version
from millpond.node.storage.lfs_index import Row

_MAX_TRIES = 10


class _StoredPointers:
    """Searches each pack once, and only while some row is still unnamed."""

    def __init__(self, context: SetContext, roots: RootReader) -> None:
        self._context = context
        self._roots = roots
        self._searched: set[PackKey] = set()
        self._pointers = Pointers()

    async def unnamed(self, rows: list[Row], subject: Repository, others: Sequence[Repository]) -> list[Row]:
        context, object_format = self._context, subject.object_format
        _, rows = await selection.split_by(self._pointers, rows, object_format)
        for records in ([subject], others):
            if rows and (
                packs := [pack for pack in distinct_packs(records) if pack.key not in self._searched]
            ):
                async with self._roots.view([subject, *others]) as view:
                    ids = await selection.ids_in(context, packs, object_format)
                    found = await PointerSearch(context.git.niced(), view).among(ids)
                self._pointers |= found
                self._searched.update(pack.key for pack in packs)
                _, rows = await selection.split_by(found, rows, object_format)
        return rows


class LfsPruner:
    """It searches while pushes go on, and then pauses them to search what they have added."""

    def __init__(self, context: SetContext, roots: RootReader) -> None:
        self._context = context
        self._roots = roots
        self._searched: dict[int, tuple[int, int]] = {}
        """When this node last searched each record, and the record's `pruned_at` then."""

    def is_due(self, record: Repository, policy: HousekeepingPolicy) -> bool:
        if not any(each.oldest < policy.keep_since for each in record.lfs):
            return False
        at, pruned_at = self._searched.get(record.id, (0, 0))
        return pruned_at != record.pruned_at or policy.now - at > policy.grace / 2

    async def pushed(self, subject_id: int, policy: HousekeepingPolicy) -> set[Row]:
        """The recent uploads whose push has come. Ask before a prune removes the pointers that show it."""
        subject, others = await self._read(subject_id)
        since = _awaited_since(policy)
        recent = await selection.rows_where(
            self._context, subject, subject.lfs, lambda row: row.date >= since and not row.is_renewed
        )
        return set(recent).difference(
            await _StoredPointers(self._context, self._roots).unnamed(recent, subject, others)
        )

    async def prune(
        self, subject_id: int, policy: HousekeepingPolicy, pushed: Collection[Row] | None
    ) -> Task | None:
        """With `pushed`, it does not wait for the grace period. None if it changed nothing."""
        context, stored = self._context, _StoredPointers(self._context, self._roots)
        since = policy.keep_since if pushed is None else _awaited_since(policy)

        async def choose() -> tuple[Repository, list[Repository], list[Row], list[Row]]:
            subject, others = await self._read(subject_id)
            rows = await selection.rows_where(context, subject, subject.lfs, lambda _: True)
            pooled = await self._in_pool(subject, others, rows)
            old = [row for row in rows if row.date < since or row in (pushed or ())]
            dropped = await stored.unnamed(old, subject, others)
            # The pool keeps those for as long as this row would.
            dropped += (
                row for row in rows if row.oid in pooled and (row.date < since or row <= pooled[row.oid])
            )
            return subject, others, dropped, list(pooled.values())

        for _ in range(_MAX_TRIES):
            async with context.proposer.proposal(None) as proposal, AsyncExitStack() as stack:
                subject, others, dropped, _ = await choose()
                self._searched[subject_id] = policy.now, subject.pruned_at
                if not dropped:
                    return None
                await failpoint("lfs-searched", context.node)
                for repository_id in sorted(_concerned(subject, others)):
                    await stack.enter_async_context(context.proposer.write_lock(repository_id))
                subject, others, dropped, uncounted = await choose()
                if not dropped:
                    return None
                lfs = await selection.without(context, proposal, subject, subject.lfs, dropped, uncounted)
                if was_accepted(
                    await proposal.submit(PruneLfs(subject_id, lfs, _concerned(subject, others)))
                ):
                    self._searched[subject_id] = policy.now, subject.generation + 1
                    count = len({row.oid for row in dropped})
                    return Task(
                        "prune_lfs", f"LFS objects that no pointer names, or that the pool has: {count:,}"
                    )
        raise MillpondError("the repository kept changing while its LFS objects were being pruned; try again")

    async def _read(self, subject_id: int) -> tuple[Repository, list[Repository]]:
        """The record, and the others whose pointers count: a pool's members, or a member's pool."""
        members = self._context.applier.state.repositories.pool_members.get(subject_id, ())
        records = dict((await self._roots.read([subject_id, *members])).records)
        if (subject := records.pop(subject_id, None)) is None:
            raise NotFound(f"repository {subject_id} does not exist")
        return subject, list(records.values())

    async def _in_pool(
        self, subject: Repository, others: Sequence[Repository], rows: Iterable[Row]
    ) -> dict[bytes, Row]:
        if subject.is_pool or not others or not others[0].lfs:
            return {}
        found = await lookup.find(
            self._context, Version(others[0], RefTable(), None), [row.oid.hex() for row in rows]
        )
        return {row.oid: row for row in found.values()}


def _awaited_since(policy: HousekeepingPolicy) -> int:
    return max(policy.keep_since, policy.now - PUSH_WINDOW)


def _concerned(subject: Repository, others: Sequence[Repository]) -> dict[int, int]:
    return {each.id: each.generation for each in [subject, *(others if subject.is_pool else ())]}
