"""Turns an admin's request into an operation, after every check that needs no log."""

import asyncio
import time
from contextlib import suppress

from msgspec import UNSET

from millpond.cluster.daemon import Background
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.git.protection import parse_patterns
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
from millpond.cluster.state.records import Role
from millpond.router import paths
from millpond.router.api.inspector import Inspector
from millpond.router.api.models import CreateRepository, ForkRepository, UpdateRepository
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.intents import Repeated
from millpond.router.catalog.repositories import Listing
from millpond.router.catalog.routes import Routes
from millpond.router.fleet.locator import Locator
from millpond.router.fleet.placer import Placer
from millpond.router.lifecycle.executor import TURN_PATIENCE, Executor, Outcome


class Changes:
    def __init__(
        self,
        database: Database,
        placer: Placer,
        executor: Executor,
        routes: Routes,
        locator: Locator,
        inspector: Inspector,
        background: Background,
    ) -> None:
        self._database, self._placer, self._executor = database, placer, executor
        self._routes, self._background = routes, background
        self._locator, self._inspector = locator, inspector

    async def create(self, wish: CreateRepository, mark: bytes | None = None) -> tuple[Listing, Summary]:
        path = paths.parse(wish.path)
        branch = "main" if wish.default_branch is UNSET else wish.default_branch
        branch_ref(branch)
        async with self._database.connection() as connection:
            repository_id = await repositories.new_id(connection)
        operation = Create(repository_id, path, wish.visibility, branch, wish.object_format or "sha1")
        return await self._placer.on_some_set(path, lambda set_id: self._make(set_id, operation, path, mark))

    async def fork(
        self, parent: Listing, wish: ForkRepository, only_if_public: bool, mark: bytes | None
    ) -> tuple[Listing, Summary]:
        path = paths.parse(wish.path)
        async with self._database.connection() as connection:
            fork_id = await repositories.new_id(connection)
            spare_pool_id = await repositories.new_id(connection)
        operation = Fork(fork_id, path, wish.visibility, parent.id, spare_pool_id, only_if_public)
        return await self._make(parent.set_id, operation, parent.path, mark)

    async def install(self, operation: Install, mark: bytes | None) -> tuple[Listing, Summary]:
        return await self._make(operation.intake.set_id, operation, operation.path, mark)

    async def update(self, listing: Listing, wish: UpdateRepository) -> tuple[Listing, Summary]:
        path = None if wish.path is None else paths.parse(wish.path)
        if wish.default_branch is not None:
            branch_ref(wish.default_branch)
        quota = None if wish.quota is UNSET else wish.quota or 0
        patterns = None if wish.protected_refs is None else parse_patterns(wish.protected_refs)
        operation = Configure(
            listing.id, path, wish.default_branch, wish.visibility, quota, patterns, wish.read_only
        )
        updated, summary = await self._make(listing.set_id, operation, listing.path)
        if updated.path.lower() != listing.path.lower():
            self._routes.forget(listing.path)
        return updated, summary

    async def join(self, joiner: Listing, member: Listing, role: Role) -> tuple[Listing, Summary]:
        """The two must be on one storage set."""
        async with self._database.connection() as connection:
            spare_pool_id = await repositories.new_id(connection)
        return await self._make(joiner.set_id, Join(joiner.id, member.id, role, spare_pool_id), joiner.path)

    async def leave(self, listing: Listing) -> tuple[Listing, Summary]:
        return await self._make(listing.set_id, Leave(listing.id), listing.path)

    async def delete(self, listing: Listing) -> None:
        await self._execute(listing.set_id, Delete(listing.id), listing.path)
        self._routes.forget(listing.path)

    async def _make(
        self, set_id: int, operation: Operation, subject: str, mark: bytes | None = None
    ) -> tuple[Listing, Summary]:
        try:
            result = await self._execute(set_id, operation, subject, mark)
        except Repeated as repeat:
            return await self._outcome_of_first_try(repeat)
        if result is None:
            # Another router finished the intent, and a delete has followed already.
            raise repositories.missing(operation.repository_id)
        self._routes.remember(result[0])
        return result

    async def _outcome_of_first_try(self, repeat: Repeated) -> tuple[Listing, Summary]:
        deadline = time.monotonic() + TURN_PATIENCE
        while time.monotonic() < deadline:
            with suppress(NotFound):
                listing = await self._locator.listing(repeat.repository_id)
                return listing, (await self._inspector.summaries(listing))[listing.id]
            await asyncio.sleep(0.05)
        raise repeat

    async def _execute(
        self, set_id: int, operation: Operation, subject: str, mark: bytes | None = None
    ) -> Outcome:
        async def settle() -> Outcome | MillpondError:
            try:
                return await self._executor.execute(set_id, operation, subject, mark)
            except MillpondError as error:
                return error

        # The work has a task of its own, so that a client that hangs up does not stop it halfway.
        work: asyncio.Task[Outcome | MillpondError] = self._background.spawn(settle())
        outcome = await asyncio.shield(work)
        if isinstance(outcome, MillpondError):
            raise outcome
        return outcome
