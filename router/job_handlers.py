"""What each kind of job does."""

from dataclasses import dataclass
from typing import assert_never

from millpond.cluster.api import models
from millpond.router.catalog import job_specs
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.imports.importer import Importer
from millpond.router.imports.mirrors import MirrorSyncer
from millpond.router.jobs.context import JobContext
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.monitoring.describe import Describer, present
from millpond.router.monitoring.verify import verify
from millpond.router.moves.bulk import BulkMoves
from millpond.router.moves.mover import Mover
from millpond.router.moves.quorum_loss import QuorumLoss
from millpond.router.moves.single import SingleMoves
from millpond.router.purges.purger import Purger


@dataclass(frozen=True)
class JobHandlers:
    """Hands each job to the component that does it, after resuming any moves that it left unfinished."""

    fleet: Fleet
    locator: Locator
    describer: Describer
    repository_service: RepositoryService
    mover: Mover
    single_moves: SingleMoves
    bulk_moves: BulkMoves
    quorum_loss: QuorumLoss
    importer: Importer
    mirror_syncer: MirrorSyncer
    purger: Purger

    async def perform(self, job: JobContext, request: job_specs.Request) -> models.Response:
        if not isinstance(request, job_specs.AcceptDataloss):
            await self.mover.resume(job)
        job.stop_if_cancelled()
        match request:
            case job_specs.MoveRepository():
                return await self._move(job, request)
            case job_specs.MoveAndJoin():
                return await self._join(job, request)
            case job_specs.Verify():
                row = await self.locator.row(request.repository_id)
                return await verify(self.fleet, self.describer, job, row)
            case job_specs.Drain():
                return await self.bulk_moves.drain(job, request.storage_id)
            case job_specs.Rebalance():
                return await self.bulk_moves.rebalance(job)
            case job_specs.Repair():
                return await self.bulk_moves.repair(job)
            case job_specs.AcceptDataloss():
                return await self.quorum_loss.revive(job, request.set_id, request.survivor)
            case job_specs.Import():
                return await self.importer.import_repository(job, request)
            case job_specs.Sync():
                return await self.mirror_syncer.sync(job, request)
            case job_specs.Hydrate():
                return await self.importer.hydrate(job, request)
            case job_specs.Purge():
                return await self.purger.purge(job, request)
            case _:
                assert_never(request)

    async def _move(self, job: JobContext, request: job_specs.MoveRepository) -> models.Repository:
        row = await self.locator.row(request.repository_id)
        if request.detach:
            job.step = f"making {row.path} self-contained"
            await self.repository_service.leave(row)
        await self.single_moves.move(job, row, frozenset(request.storage_ids))
        return await self.describer.repository(await self.locator.row(row.id))

    async def _join(self, job: JobContext, request: job_specs.MoveAndJoin) -> models.Repository:
        while True:
            joiner = await self.locator.row(request.repository_id)
            member = await self.locator.row(request.member_id)
            if joiner.set_id == member.set_id:
                job.step = f"joining the network of {member.path}"
                return present(*await self.repository_service.join(joiner, member, request.role))
            await self.mover.move_to_set(job, joiner, member.set_id)
