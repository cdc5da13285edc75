"""Starts housekeeping without being asked: at once when packs pile up, and otherwise in a quiet moment."""

import asyncio
import time
from collections.abc import Collection

import structlog

from millpond.cluster.errors import MillpondError, NotFound, OutcomeUnknown, Unavailable
from millpond.cluster.state.records import Repository
from millpond.node.context import SetContext
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.housekeeping.policy import MANY_PACKS, HousekeepingPolicy

log = structlog.get_logger()

_SCAN_EVERY = 60.0
_FIRST_BACKOFF, _MAX_BACKOFF = 30.0, 6 * 3600.0
_SCAN_STEP = 200
_ROTATION_STEP = 500


class Scheduler:
    """Only the leader starts work, and at most one task for each repository in `_working`."""

    def __init__(self, context: SetContext, optimizer: Optimizer, *, quiet_for: float) -> None:
        self._group = context.group
        self._applier = context.applier
        self._background = context.background
        self._optimizer = optimizer
        self._quiet_for = quiet_for
        self._working: set[int] = set()
        self._backoff: dict[int, tuple[float, int]] = {}
        """When to try again, and how many tries have failed."""
        self._compared: dict[int, tuple[int, int]] = {}
        """The generations of a repository and its pool when they were last searched for duplicates."""
        self._family_sizes: dict[str, tuple[int, int]] = {}
        """How many repositories each family has in this set, and since when."""
        self._layers_left: dict[int, int] = {}
        """For repositories in families, how many layers the last housekeeping of each has left."""
        self._changed: set[int] = set()
        """The repositories that have changed since they last needed no work."""
        self._quiet_at: dict[int, float] = {}
        """For some of those, when they will have been left alone for long enough, unless they change."""
        self._scanned_in_term: int | None = None
        """The term, if this member led at the last scan."""
        self._rotation: list[int] = []

    def notice(self, record: Repository) -> None:
        """Called for every change."""
        if self._scanned_in_term is not None:
            self._changed.add(record.id)
            self._quiet_at.pop(record.id, None)
        if not self._has_many_packs(record) or (record.is_pool and not record.origin):
            return
        # A partial pool gets a pack with each load, and none of its members need have many packs.
        members = (
            self._applier.state.repositories.pool_members.get(record.id, ())
            if record.is_pool
            else [record.id]
        )
        if members and self._is_free(first := min(members)):
            self._background.spawn(self._optimize(first))

    async def run(self) -> None:
        """An idle node does the same work however many repositories it has."""
        while True:
            await asyncio.sleep(min(_SCAN_EVERY, max(self._quiet_for, 0.1)))
            if not self._group.is_leader:
                self._changed, self._quiet_at, self._scanned_in_term = set(), {}, None
                continue
            if self._scanned_in_term != self._group.term:
                self._changed = set(self._applier.state.repositories.records)
                self._scanned_in_term = self._group.term
            self._changed.update(self._next_in_rotation())
            now = time.time()
            self._quiet_at = {n: at for n, at in self._quiet_at.items() if at > now}
            for count, repository_id in enumerate(self._changed - self._quiet_at.keys()):
                if not self._group.is_leader:
                    break
                # One at a time, so that a backlog never takes every slot from those with many packs.
                await self._examine(repository_id)
                if count % _SCAN_STEP == 0:
                    await asyncio.sleep(0)

    def _next_in_rotation(self) -> list[int]:
        """The next few of all repositories, for work that falls due by age, such as a prune."""
        if not self._rotation:
            records = self._applier.state.repositories.records
            self._rotation = list(records)
            self._compared = {n: seen for n, seen in self._compared.items() if n in records}
            self._layers_left = {n: left for n, left in self._layers_left.items() if n in records}
            families = self._applier.state.repositories.families
            self._family_sizes = {name: each for name, each in self._family_sizes.items() if name in families}
        ids, self._rotation[-_ROTATION_STEP:] = self._rotation[-_ROTATION_STEP:], []
        return ids

    async def _examine(self, repository_id: int) -> None:
        repositories, policy = self._applier.state.repositories, self._optimizer.policy()
        record = repositories.records.get(repository_id)
        if record and not self._can_start_on(record, policy):
            return
        self._changed.remove(repository_id)
        if record and record.is_pool:
            self._changed.update(repositories.pool_members[record.id])
            if self._optimizer.next_task(record, policy):
                self._changed.add(record.id)
                await self._optimize(min(repositories.pool_members[record.id]))
        elif record and self._is_due(record, policy):
            self._changed.add(repository_id)
            await self._optimize(repository_id)

    def _is_free(self, repository_id: int) -> bool:
        not_before, _ = self._backoff.get(repository_id, (0, 0))
        return self._group.is_leader and repository_id not in self._working and time.monotonic() >= not_before

    def _is_due(self, record: Repository, policy: HousekeepingPolicy) -> bool:
        if not (record.packs or record.lfs):
            return False
        has_relatives = record.packs and (record.network or len(self._family_of(record)) > 1)
        unsearched = has_relatives and self._compared.get(record.id) != self._generations(record.id)
        return bool(unsearched or self._optimizer.next_task(record, policy))

    def _can_start_on(self, record: Repository, policy: HousekeepingPolicy) -> bool:
        dates = [*(pack.created_at for pack in record.packs), *(index.oldest for index in record.lfs)]
        newest = max(dates, default=0)
        if record.family:
            # In the middle of a drain or a restore, packs that absent relatives need would seem unshared.
            size, since = self._family_sizes.get(record.family, (0, 0))
            if size != len(self._family_of(record)):
                since = policy.now
                self._family_sizes[record.family] = len(self._family_of(record)), since
            newest = max(newest, since)
        if policy.now - newest >= self._quiet_for or self._has_many_packs(record):
            return True
        if not record.family:
            self._quiet_at[record.id] = newest + self._quiet_for
        return False

    def _has_many_packs(self, record: Repository) -> bool:
        """Housekeeping may have to leave many layers, so those do not count."""
        if record.family is None or not self._group.is_leader:
            return len(record.packs) >= MANY_PACKS
        return len(record.packs) - self._layers_left.setdefault(record.id, len(record.packs)) >= MANY_PACKS

    def _family_of(self, record: Repository) -> Collection[int]:
        return self._applier.state.repositories.families.get(record.family or "", ())

    def _generations(self, repository_id: int) -> tuple[int, int]:
        record = self._applier.state.repositories.repository(repository_id)
        pool = self._applier.state.repositories.pool_of(record)
        return record.generation, pool.generation if pool else 0

    async def _merge_small_packs(self, repository_id: int) -> bool:
        """True if the repository had many packs, and now has few. All else can wait for a quiet moment."""
        repositories, has_merged = self._applier.state.repositories, False
        while self._has_many_packs(repositories.repository(repository_id)):
            if not (has_merged := await self._optimizer.merge_small_packs(repository_id)):
                break
        return has_merged

    async def _optimize(self, repository_id: int) -> None:
        if not self._is_free(repository_id):
            return
        self._working.add(repository_id)
        _, failures = self._backoff.pop(repository_id, (0, 0))
        try:
            while True:
                if await self._merge_small_packs(repository_id):
                    break
                before = self._generations(repository_id)
                worked = await self._optimizer.repack(repository_id, self._optimizer.policy())
                self._compared[repository_id] = before
                repositories = self._applier.state.repositories
                if (record := repositories.repository(repository_id)).family:
                    self._layers_left[record.id] = sum(
                        repositories.is_layer(record, pack) for pack in record.packs
                    )
                if not worked or not self._has_many_packs(record):
                    break
        except (NotFound, Unavailable, OutcomeUnknown):
            # The repository or the lead has gone, which is no fault.
            pass
        except Exception as error:
            expected = isinstance(error, MillpondError | OSError)
            log.warning(
                "housekeeping failed", repository=repository_id, why=str(error), exc_info=not expected
            )
            backoff = min(_FIRST_BACKOFF * 2**failures, _MAX_BACKOFF)
            self._backoff[repository_id] = (time.monotonic() + backoff, failures + 1)
        finally:
            self._working.remove(repository_id)
