"""Turns an admin's request into an operation, after every check that needs no log."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from msgspec import UNSET

from millpond.cluster.api import paths
from millpond.cluster.api.models import CreateRepository, ForkRepository, UpdateRepository
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.git.ref_patterns import parse_patterns
from millpond.cluster.git.refnames import branch_ref
from millpond.cluster.rpc.messages import (
    Configure,
    Create,
    Delete,
    Fork,
    Install,
    Join,
    Leave,
    Operation,
    Summary,
)
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.records import NO_RULES, Origin, Role, SealedPreReceive
from millpond.cluster.state.trash import Trashed
from millpond.cluster.version import LFS_LEVEL, MIRROR_LEVEL, RULES_LEVEL
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.intents import Repeated
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible, require_level
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.lifecycle.executor import BUSY_TIMEOUT, Executor, Outcome
from millpond.router.lifecycle.rule_settings import parse_push_rules
from millpond.router.monitoring.describe import Describer
from millpond.router.placement.allocator import Allocator


class RepositoryService:
    """Each change is an intent, which is finished even if the client or this router goes away."""

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        allocator: Allocator,
        executor: Executor,
        route_cache: RouteCache,
        locator: Locator,
        describer: Describer,
        background: Background,
        upgrade: Upgrade,
    ) -> None:
        self._upgrade = upgrade
        self._database = database
        self._fleet = fleet
        self._allocator = allocator
        self._executor = executor
        self._route_cache, self._background = route_cache, background
        self._locator, self._describer = locator, describer

    async def create(
        self, request: CreateRepository, idempotency_hash: bytes | None = None
    ) -> tuple[CatalogRow, Summary]:
        path = paths.parse(request.path)
        branch = "main" if request.default_branch is UNSET else request.default_branch
        branch_ref(branch)
        async with self._database.connection() as connection:
            repository_id = await repositories.new_id(connection)
        operation = Create(
            repository_id,
            path,
            request.visibility,
            branch,
            request.object_format or "sha1",
            accept_faults=request.accept_faults,
            awaits_branch=request.default_branch is not UNSET,
        )

        async def create_on(set_id: int) -> tuple[CatalogRow, Summary]:
            if operation.accept_faults:
                await require_level(self._fleet, set_id, MIRROR_LEVEL, "accept_faults")
            elif operation.awaits_branch:
                await raise_level_if_possible(self._fleet, set_id)
            return await self._apply(set_id, operation, path, idempotency_hash)

        return await self._allocator.on_some_set(path, create_on)

    async def fork(
        self,
        parent: CatalogRow,
        request: ForkRepository,
        only_if_public: bool,
        idempotency_hash: bytes | None,
    ) -> tuple[CatalogRow, Summary]:
        path = paths.parse(request.path)
        async with self._database.connection() as connection:
            fork_id = await repositories.new_id(connection)
            spare_pool_id = await repositories.new_id(connection)
        # A set that has just been made records no family, and could later only guess it from the packs.
        await raise_level_if_possible(self._fleet, parent.set_id)
        operation = Fork(fork_id, path, request.visibility, parent.id, spare_pool_id, only_if_public)
        return await self._apply(parent.set_id, operation, parent.path, idempotency_hash)

    async def install(self, operation: Install, idempotency_hash: bytes | None) -> tuple[CatalogRow, Summary]:
        if operation.rules != NO_RULES:
            await self._require_rules_enforced(operation.intake.set_id)
        return await self._apply(operation.intake.set_id, operation, operation.path, idempotency_hash)

    async def update(
        self, row: CatalogRow, request: UpdateRepository, sync_source: Origin | None = None
    ) -> tuple[CatalogRow, Summary]:
        path = None if request.path is None else paths.parse(request.path)
        if request.default_branch is not None:
            branch_ref(request.default_branch)
        quota = None if request.quota is UNSET else request.quota or 0
        interval = None if request.sync_interval is UNSET else request.sync_interval or 0
        if request.require_lfs_objects:
            await require_level(self._fleet, row.set_id, LFS_LEVEL, "require_lfs_objects")
        elif request.accept_faults or interval or sync_source:
            await require_level(self._fleet, row.set_id, MIRROR_LEVEL, "accept_faults or a mirror")
        elif request.default_branch is not None:
            await raise_level_if_possible(self._fleet, row.set_id)
        operation = Configure(
            repository_id=row.id,
            path=path,
            default_branch=request.default_branch,
            visibility=request.visibility,
            quota=quota,
            protected_refs=_patterns(request.protected_refs),
            read_only=request.read_only,
            accept_faults=request.accept_faults,
            sync_interval=0 if interval is None and request.sync_url is None else interval,
            sync_source=sync_source,
            forgets_sync_source=request.sync_url is None,
            require_lfs_objects=request.require_lfs_objects,
            hidden_refs=_patterns(request.hidden_refs),
            reserved_refs=_patterns(request.reserved_refs),
            push_rules=None if request.push_rules is UNSET else parse_push_rules(request.push_rules),
        )
        if operation.applied_to(NO_RULES) != NO_RULES:
            await self._require_rules_enforced(row.set_id)
        updated, summary = await self._apply(row.set_id, operation, row.path)
        if not updated.is_at(row.path):
            self._route_cache.forget(row.path)
        return updated, summary

    async def set_pre_receive(self, row: CatalogRow, check: SealedPreReceive | None) -> None:
        if check:
            await self._require_rules_enforced(row.set_id)
        await self._apply(
            row.set_id, Configure(row.id, pre_receive=check, forgets_pre_receive=not check), row.path
        )

    async def _require_rules_enforced(self, set_id: int) -> None:
        """An older router would drop them from an intent, and leave hidden refs out of webhooks."""
        await require_level(self._fleet, set_id, RULES_LEVEL, "a rule")
        await self._upgrade.exclude_older_routers()

    async def join(self, joiner: CatalogRow, member: CatalogRow, role: Role) -> tuple[CatalogRow, Summary]:
        """The two must be on one storage set."""
        async with self._database.connection() as connection:
            spare_pool_id = await repositories.new_id(connection)
        return await self._apply(joiner.set_id, Join(joiner.id, member.id, role, spare_pool_id), joiner.path)

    async def leave(self, row: CatalogRow, *, leaves_family: bool = False) -> tuple[CatalogRow, Summary]:
        return await self._apply(row.set_id, Leave(row.id, leaves_family), row.path)

    async def delete(self, row: CatalogRow) -> None:
        """For good, whether it is in the trash or not."""
        await self._execute(row.set_id, Delete(row.id), row.path)
        self._route_cache.forget(row.path)

    async def put_in_trash(self, row: CatalogRow, trashed: Trashed) -> None:
        await self._execute(row.set_id, Configure(row.id, trashed.path), row.path)
        self._route_cache.forget(row.path)

    async def take_from_trash(self, row: CatalogRow, path: str) -> tuple[CatalogRow, Summary]:
        return await self._apply(row.set_id, Configure(row.id, path), row.path)

    async def _apply(
        self, set_id: int, operation: Operation, subject: str, idempotency_hash: bytes | None = None
    ) -> tuple[CatalogRow, Summary]:
        deadline = time.monotonic() + BUSY_TIMEOUT
        while True:
            try:
                result = await self._execute(set_id, operation, subject, idempotency_hash)
                break
            except Repeated as repeat:
                if outcome := await self._outcome_of_first_try(repeat):
                    return outcome
                if time.monotonic() > deadline:
                    raise
            # The first try may yet be undone, and then this one takes its place.
            await failpoint("intent-waiting", "router")
            await asyncio.sleep(0.05)
        if result is None:
            # Another router finished the intent, and a delete has followed already.
            raise repositories.missing(operation.repository_id)
        self._route_cache.remember(result[0])
        return result

    async def _outcome_of_first_try(self, repeat: Repeated) -> Outcome:
        """None while it is unfinished."""
        with suppress(NotFound):
            row = await self._locator.row(repeat.repository_id)
            # A database that has gone back in time may have given the first try another repository's id.
            if row.is_at(repeat.path):
                return row, (await self._describer.summaries(row))[row.id]
        return None

    async def _execute(
        self, set_id: int, operation: Operation, subject: str, idempotency_hash: bytes | None = None
    ) -> Outcome:
        async def settle() -> Outcome | MillpondError:
            try:
                return await self._executor.execute(set_id, operation, subject, idempotency_hash)
            except MillpondError as error:
                return error

        # The work has a task of its own, so that a client that hangs up does not stop it halfway.
        work: asyncio.Task[Outcome | MillpondError] = self._background.spawn(settle())
        outcome = await asyncio.shield(work)
        if isinstance(outcome, MillpondError):
            raise outcome
        return outcome


def _patterns(given: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if given is None else parse_patterns(given)
