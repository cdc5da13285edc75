"""The jobs that import, sync and hydrate. Each polls a long operation on a node."""

import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import msgspec

from millpond.cluster.api import models
from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound, OutcomeUnknown, Unavailable
from millpond.cluster.git.refnames import branch_ref
from millpond.cluster.rpc import calls, imports
from millpond.cluster.rpc.calls import Call
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.rpc.messages import GitLimits
from millpond.cluster.state.records import File
from millpond.cluster.version import MIRROR_LEVEL
from millpond.router.catalog import blocks, job_specs
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown, Database
from millpond.router.fleet.failover import RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible, require_level
from millpond.router.fleet.locator import Locator
from millpond.router.imports.intakes import Intakes
from millpond.router.imports.leases import LeaseLocator
from millpond.router.jobs.context import JobContext
from millpond.router.monitoring.describe import Describer

C = TypeVar("C", bound=imports.LongOperation)

_TRIES = 4
_RESPONSE_TIMEOUT = 15.0
_REPORT_LOST = "an earlier try made the repository, so what that left out or accepted is not listed here"
_OLDER_NODE = (
    "a node of an older release did this, and downloaded no Git LFS objects; "
    "if the repository has any, sync it from its origin's URL after the upgrade"
)
_UPDATE = RequestKind(writes=True, problem="cannot take writes", unknown="It is safe to repeat.")


@dataclass(frozen=True)
class Importer:
    """Each job can start again from its request, as it must when another router takes it over."""

    database: Database
    fleet: Fleet
    locator: Locator
    describer: Describer
    leases: LeaseLocator
    intakes: Intakes
    limits: GitLimits
    max_push_size: int

    async def import_repository(self, job: JobContext, request: job_specs.Import) -> models.Imported:
        """The repository appears whole, or not at all."""
        source = request.source
        if isinstance(source, job_specs.FromIntake):
            job.step = f"checking and storing {source.request.path}"
            spec = msgspec.structs.replace(source.request, key=source.request.key or request.idempotency_key)
            return _imported(await self.intakes.install(source.intake, spec), imports.Outcome())
        for _ in range(_TRIES - 1):
            try:
                return await self._import_from_url(job, request.idempotency_key, source)
            except (CatalogUnavailable, CommitUnknown):
                raise
            except (Unavailable, Interrupted, OutcomeUnknown, NotFound):
                # The node that held the download has gone.
                job.stop_if_cancelled()
        return await self._import_from_url(job, request.idempotency_key, source)

    async def sync(
        self, job: JobContext, request: job_specs.Sync, *, is_scheduled: bool = False
    ) -> models.Synced:
        """A scheduled sync must be cheap, so it looks for the LFS objects of new pointers only."""
        rpc_request = partial(
            imports.Sync,
            actor=request.actor,
            limits=self.limits,
            origin=request.origin,
            seeks_all_lfs=not is_scheduled,
        )
        outcome = await self._on_leader(job, request.repository_id, calls.SYNC, rpc_request)
        was_idle = is_scheduled and not (outcome.created or outcome.updated)
        return _synced(outcome if was_idle else _noting_an_older_node(outcome))

    async def hydrate(self, job: JobContext, request: job_specs.Hydrate) -> models.Imported:
        outcome = await self._on_leader(job, request.repository_id, calls.HYDRATE, imports.Hydrate)
        repository = await self.describer.repository(await self.locator.row(request.repository_id))
        return _imported(repository, _noting_an_older_node(outcome))

    async def catch_up(self, intake: str, spec: models.CatchUp, actor: str) -> models.Synced:
        holder, lease = self.leases.find(intake)
        request = partial(
            imports.CatchUp,
            actor=actor,
            holder=holder,
            intake=lease,
            export=File(spec.consignment.digest, spec.consignment.size),
            visibility=spec.visibility,
            pool_visibility=spec.pool_visibility,
        )
        outcome = await self._on_leader(JobContext(), spec.repository, calls.CATCH_UP, request)
        await self.leases.release(intake)
        return _synced(outcome)

    async def _import_from_url(
        self, job: JobContext, idempotency_key: str, source: job_specs.FromUrl
    ) -> models.Imported:
        async with self.database.connection() as connection:
            blocked = tuple(await blocks.at_path(connection, source.path))
        intake = await self.intakes.begin(models.BeginIntake(source.path, idempotency_key))
        if intake.repository:
            return _imported(intake.repository, imports.Outcome(notes=(_REPORT_LOST,)))
        assert intake.id is not None
        holder, lease = self.leases.find(intake.id)

        async def poll(stop: bool) -> imports.OperationProgress:
            request = imports.Download(
                lease.set_id,
                lease.id,
                source.origin,
                self.limits,
                source.default_branch,
                operation_id=lease.id,
                stop=stop,
                accept_faults=source.accept_faults,
                blocked=blocked,
                path=source.path,
                is_mirror=bool(source.sync_interval),
                max_lfs_size=self.max_push_size,
            )
            return await self.fleet.rpc.call(
                holder.url, holder.id, calls.DOWNLOAD, request, _RESPONSE_TIMEOUT
            )

        try:
            if source.accept_faults or source.sync_interval:
                await require_level(self.fleet, lease.set_id, MIRROR_LEVEL, "accept_faults or a mirror")
            else:
                await raise_level_if_possible(self.fleet, lease.set_id)
            outcome = await _poll_until_done(job, poll)
            if source.object_format not in (None, outcome.object_format):
                raise InvalidRequest(
                    f"the origin uses {outcome.object_format}, and not {source.object_format}"
                )
            job.stop_if_cancelled()
            job.step = f"storing {source.path}"
            assert outcome.export is not None
            spec = models.InstallRepository(
                source.path,
                models.Upload(outcome.export.digest, outcome.export.size),
                idempotency_key,
                source.visibility,
                outcome.object_format,
                origin=source.origin if source.origin.filter else None,
                accept_faults=source.accept_faults,
                awaited_head=branch_ref(source.default_branch) if source.default_branch else None,
                sync_interval=source.sync_interval,
                sync_source=source.origin if source.sync_interval and not source.origin.filter else None,
            )
            return _imported(await self.intakes.install(intake.id, spec), _noting_an_older_node(outcome))
        except MillpondError as error:
            # A router that finishes the installation later will need the files.
            if not isinstance(error, OutcomeUnknown):
                with suppress(NotFound):
                    await self.leases.release(intake.id)
            raise

    async def _on_leader(
        self,
        job: JobContext,
        repository_id: int,
        rpc_call: Call[C, imports.OperationProgress],
        build_request: Callable[..., C],
    ) -> imports.Outcome:
        """A new leader knows nothing of the operation, and so begins it again."""
        row, operation_id = await self.locator.row(repository_id), secrets.token_hex(16)
        await raise_level_if_possible(self.fleet, row.set_id)

        async def poll(stop: bool) -> imports.OperationProgress:
            nonlocal row
            message = partial(
                build_request,
                repository_id=repository_id,
                operation_id=operation_id,
                stop=stop,
                max_lfs_size=self.max_push_size,
            )
            row, progress = await self.locator.ask(row, _UPDATE, rpc_call, message)
            return progress

        return await _poll_until_done(job, poll)


async def _poll_until_done(
    job: JobContext, poll: Callable[[bool], Awaitable[imports.OperationProgress]]
) -> imports.Outcome:
    """The node delays each response for a moment, unless the operation ends, so this needs no sleep."""
    while True:
        stop = job.cancelling
        progress = await poll(stop)
        job.step, job.items_done, job.items_total = progress.step, progress.items_done, progress.items_total
        # Only at the end is the size of a pack known.
        job.count_bytes("pack", progress.bytes_done, progress.bytes_done if progress.outcome else 0)
        if progress.outcome:
            return progress.outcome
        if stop:
            job.stop_if_cancelled()


def _noting_an_older_node(outcome: imports.Outcome) -> imports.Outcome:
    notes = outcome.notes if outcome.knows_lfs else (*outcome.notes, _OLDER_NODE)
    return msgspec.structs.replace(outcome, notes=notes)


def _imported(repository: models.Repository, outcome: imports.Outcome) -> models.Imported:
    synced = _synced(outcome)
    return models.Imported(
        **msgspec.structs.asdict(repository),
        left_out=synced.left_out,
        faults=synced.faults,
        notes=synced.notes,
    )


def _synced(outcome: imports.Outcome) -> models.Synced:
    return msgspec.convert(outcome, models.Synced, from_attributes=True)
