"""Drops the LFS objects that no stored pointer names, from a repository or a pool.

A pointer counts whether or not a ref reaches it, so an object outlasts the Git objects that lead to it.
"""

from collections.abc import Collection, Sequence
from contextlib import AsyncExitStack
from itertools import islice
from typing import NamedTuple

from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import PruneLfs
from millpond.cluster.state.records import PackKey, Repository
from millpond.node.consensus.proposer import was_accepted
from millpond.node.context import SetContext
from millpond.node.git.lfs_search import Pointers, PointerSearch
from millpond.node.housekeeping.policy import HousekeepingPolicy
from millpond.node.housekeeping.roots import RootReader, distinct_packs
from millpond.node.housekeeping.tasks import Task
from millpond.node.lfs import lookup, selection
from millpond.node.lfs.selection import PUSH_WINDOW
from millpond.node.storage.lfs_index import Row

_MAX_TRIES = 10
_ROWS_AT_A_TIME = 4096


class _Choice(NamedTuple):
    subject: Repository
    generations: dict[int, int]
    """Of the records whose changes could make it wrong."""
    dropped: list[Row]
    pooled: list[Row]
    """The pool's rows for the subject's objects, which the subject does not count."""
    task: Task | None
    """None if there is nothing to do."""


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
        """Any other prune may have removed pointers, or changed which objects the record must count."""
        at, pruned_at = self._searched.get(record.id, (0, 0))
        has_old = any(each.oldest < policy.keep_since for each in record.lfs)
        return bool(record.lfs) and (
            pruned_at != record.pruned_at or (has_old and policy.now - at > policy.grace / 2)
        )

    async def pushed(self, subject_id: int, policy: HousekeepingPolicy) -> set[Row]:
        """The recent uploads whose push has come. Ask before a prune removes the pointers that show it."""
        subject, others = await self._read(subject_id)
        since = _awaited_since(policy)
        recent = await selection.rows_where(
            self._context, subject, subject.lfs, lambda row: row.date >= since and not row.is_renewed
        )
        unnamed = await _StoredPointers(self._context, self._roots).unnamed(recent, subject, others)
        return await blocking(lambda: set(recent).difference(unnamed))

    async def prune(
        self, subject_id: int, policy: HousekeepingPolicy, pushed: Collection[Row] | None = None
    ) -> Task | None:
        """With `pushed`, it does not wait for the grace period. None if it changed nothing."""
        context, stored = self._context, _StoredPointers(self._context, self._roots)
        since = policy.keep_since if pushed is None else _awaited_since(policy)
        for _ in range(_MAX_TRIES):
            async with context.proposer.proposal(None) as proposal, AsyncExitStack() as stack:
                choice = await self._choose(subject_id, stored, since, pushed or ())
                self._searched[subject_id] = policy.now, choice.subject.pruned_at
                if choice.task is None:
                    return None
                await failpoint("lfs-searched", context.node)
                for repository_id in sorted(choice.generations):
                    await stack.enter_async_context(context.proposer.write_lock(repository_id))
                choice = await self._choose(subject_id, stored, since, pushed or ())
                if choice.task is None:
                    return None
                subject = choice.subject
                lfs = await selection.without(
                    context, proposal, subject, subject.lfs, choice.dropped, choice.pooled
                )
                if was_accepted(await proposal.submit(PruneLfs(subject_id, lfs, choice.generations))):
                    self._searched[subject_id] = policy.now, subject.generation + 1
                    return choice.task
        raise MillpondError("the repository kept changing while its LFS objects were being pruned; try again")

    async def _choose(
        self, subject_id: int, stored: _StoredPointers, since: int, pushed: Collection[Row]
    ) -> _Choice:
        subject, others = await self._read(subject_id)
        pool = others[0] if subject.network else None
        store = self._context.lfs_store
        old, duplicates, pooled = list[Row](), list[Row](), list[Row]()

        def sort_rows() -> tuple[int, int]:
            rows, objects, size = store.rows(subject.lfs), 0, 0
            while batch := list(islice(rows, _ROWS_AT_A_TIME)):
                in_pool = store.find(pool.lfs, (row.oid.hex() for row in batch)) if pool and pool.lfs else {}
                pooled.extend(in_pool.values())
                for row in batch:
                    twin = in_pool.get(row.oid.hex())
                    objects, size = (objects, size) if twin else (objects + 1, size + row.size)
                    # The pool keeps it for as long as this row would.
                    if twin and (
                        row.date < since or (row.date <= twin.date and row.is_renewed <= twin.is_renewed)
                    ):
                        duplicates.append(row)
                    elif row.date < since or row in pushed:
                        old.append(row)
            return objects, size

        with lookup.reading_indexes(self._context, subject):
            totals = await blocking(sort_rows)
        dropped = duplicates + await stored.unnamed(old, subject, others)
        task = None
        if dropped:
            task = Task(
                "prune_lfs", f"LFS objects that no pointer names, or that the pool has: {len(dropped):,}"
            )
        elif totals != (subject.lfs_objects, subject.lfs_size):
            task = Task("prune_lfs", "some LFS objects were counted twice, or not at all")
        generations = {each.id: each.generation for each in [subject, *(others if subject.is_pool else ())]}
        return _Choice(subject, generations, dropped, pooled, task)

    async def _read(self, subject_id: int) -> tuple[Repository, list[Repository]]:
        """The record, and the others whose pointers count: a pool's members, or a member's pool."""
        members = self._context.applier.state.repositories.pool_members.get(subject_id, ())
        records = dict((await self._roots.read([subject_id, *members])).records)
        if (subject := records.pop(subject_id, None)) is None:
            raise NotFound(f"repository {subject_id} does not exist")
        return subject, list(records.values())


def _awaited_since(policy: HousekeepingPolicy) -> int:
    return max(policy.keep_since, policy.now - PUSH_WINDOW)
