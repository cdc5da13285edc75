"""The jobs that bring repositories in. Nodes do the work, and the router follows it."""

import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import msgspec

from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound, OutcomeUnknown, Unavailable
from millpond.cluster.rpc import imports, routes
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.rpc.messages import GitLimits
from millpond.cluster.rpc.routes import Call
from millpond.cluster.state.records import File
from millpond.router.api import models
from millpond.router.api.inspector import Inspector
from millpond.router.backup.holds import Holds
from millpond.router.backup.intakes import Intakes
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown
from millpond.router.fleet.failover import Errand
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.jobs import requests
from millpond.router.jobs.run import Run

C = TypeVar("C", bound=imports.Chore)

_TRIES = 4
_ANSWER_TIMEOUT = 15.0
_UPDATE = Errand(writes=True, problem="cannot take writes", unknown="It is safe to repeat.")


@dataclass(frozen=True)
class Importer:
    fleet: Fleet
    locator: Locator
    inspector: Inspector
    holds: Holds
    intakes: Intakes
    limits: GitLimits

    async def bring_in(self, run: Run, request: requests.Import) -> models.Imported:
        """The repository appears whole, or not at all."""
        source = request.source
        if isinstance(source, requests.FromIntake):
            run.step = f"checking and storing {source.wish.path}"
            wish = msgspec.structs.replace(source.wish, key=source.wish.key or request.mark)
            return _imported(await self.intakes.install(source.intake, wish), imports.Outcome())
        for _ in range(_TRIES - 1):
            try:
                return await self._download(run, request.mark, source)
            except (CatalogUnavailable, CommitUnknown):
                raise
            except (Unavailable, Interrupted, OutcomeUnknown, NotFound):
                # The node that held the download has gone.
                run.stop_if_cancelled()
        return await self._download(run, request.mark, source)

    async def sync(self, run: Run, request: requests.Sync) -> models.Synced:
        question = partial(imports.Sync, actor=request.actor, limits=self.limits, origin=request.origin)
        return _synced(await self._on_leader(run, request.repository_id, routes.SYNC, question))

    async def hydrate(self, run: Run, request: requests.Hydrate) -> models.Repository:
        await self._on_leader(run, request.repository_id, routes.HYDRATE, imports.Hydrate)
        return await self.inspector.repository(await self.locator.listing(request.repository_id))

    async def catch_up(self, intake: str, wish: models.CatchUp, actor: str) -> models.Synced:
        holder, held = self.holds.find(intake)
        question = partial(
            imports.CatchUp,
            actor=actor,
            holder=holder,
            intake=held,
            consignment=File(wish.consignment.digest, wish.consignment.size),
            visibility=wish.visibility,
            pool_visibility=wish.pool_visibility,
        )
        outcome = await self._on_leader(Run(), wish.repository, routes.CATCH_UP, question)
        await self.holds.release(intake)
        return _synced(outcome)

    async def _download(self, run: Run, mark: str, source: requests.FromUrl) -> models.Imported:
        intake = await self.intakes.begin(models.BeginIntake(source.path, mark))
        if intake.repository:
            return _imported(intake.repository, imports.Outcome())
        assert intake.id is not None
        holder, held = self.holds.find(intake.id)

        async def ask(stop: bool) -> imports.Headway:
            question = imports.Download(
                held.set_id,
                held.id,
                source.origin,
                self.limits,
                source.default_branch,
                chore=held.id,
                stop=stop,
            )
            return await self.fleet.rpc.call(
                holder.url, holder.id, routes.DOWNLOAD, question, _ANSWER_TIMEOUT
            )

        try:
            outcome = await _follow(run, ask)
            if source.object_format not in (None, outcome.object_format):
                raise InvalidRequest(
                    f"the origin uses {outcome.object_format}, and not {source.object_format}"
                )
            run.stop_if_cancelled()
            run.step = f"storing {source.path}"
            assert outcome.consignment is not None
            wish = models.InstallRepository(
                source.path,
                models.Upload(outcome.consignment.digest, outcome.consignment.size),
                mark,
                source.visibility,
                outcome.object_format,
                origin=source.origin if source.origin.filter else None,
            )
            return _imported(await self.intakes.install(intake.id, wish), outcome)
        except MillpondError as error:
            # A router that finishes the installation later will need the files.
            if not isinstance(error, OutcomeUnknown):
                with suppress(NotFound):
                    await self.holds.release(intake.id)
            raise

    async def _on_leader(
        self, run: Run, repository_id: int, route: Call[C, imports.Headway], question: Callable[..., C]
    ) -> imports.Outcome:
        """A new leader knows nothing of the chore, and so begins it again."""
        listing, chore = await self.locator.listing(repository_id), secrets.token_hex(16)

        async def ask(stop: bool) -> imports.Headway:
            nonlocal listing
            message = partial(question, repository_id=repository_id, chore=chore, stop=stop)
            listing, headway = await self.locator.ask(listing, _UPDATE, route, message)
            return headway

        return await _follow(run, ask)


async def _follow(run: Run, ask: Callable[[bool], Awaitable[imports.Headway]]) -> imports.Outcome:
    """Each question takes a moment, unless the work ends."""
    while True:
        stop = run.cancelling
        headway = await ask(stop)
        run.step, run.items_done, run.items_total = headway.step, headway.items_done, headway.items_total
        # Only at the end is the size of a pack known.
        run.count_bytes("pack", headway.bytes_done, headway.bytes_done if headway.outcome else 0)
        if headway.outcome:
            return headway.outcome
        if stop:
            run.stop_if_cancelled()


def _imported(repository: models.Repository, outcome: imports.Outcome) -> models.Imported:
    return models.Imported(**msgspec.structs.asdict(repository), left_out=_synced(outcome).left_out)


def _synced(outcome: imports.Outcome) -> models.Synced:
    return msgspec.convert(outcome, models.Synced, from_attributes=True)
