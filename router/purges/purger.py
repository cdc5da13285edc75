"""The job that purges objects: detach, remove and block in each set, record the blocks, and erase."""

from contextlib import suppress
from dataclasses import dataclass

from millpond.cluster.api.purges import Purged
from millpond.cluster.errors import Conflict, NotFound
from millpond.cluster.rpc import purges
from millpond.cluster.runtime.failpoints import failpoint
from millpond.router.catalog import blocks, job_specs
from millpond.router.catalog.database import Database
from millpond.router.fleet.failover import Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.jobs.context import JobContext
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.lifecycle.trash import Trash
from millpond.router.purges.erasure import erase
from millpond.router.purges.survey import ON_LEADER, Survey, Surveyor, refusal

_MAX_ROUNDS = 8


@dataclass(frozen=True)
class Purger:
    """Each round looks to see what is left to do, so another router can take the job over at any step."""

    database: Database
    fleet: Fleet
    locator: Locator
    repository_service: RepositoryService
    surveyor: Surveyor
    trash: Trash

    async def purge(self, job: JobContext, request: job_specs.Purge) -> Purged:
        staying, leaving = set(request.repository_ids), dict(request.holders)
        is_recorded, removed = False, list[str]()
        for _ in range(_MAX_ROUNDS):
            job.stop_if_cancelled()
            job.step = "looking for the objects"
            survey = await self.surveyor.survey(staying, request.objects, request.path)
            if not survey.records:
                raise NotFound(f"no repository is left in the network or family of {request.path}")
            if survey.holders:
                leaving |= {each.id: each.path for each in survey.holders}
                staying = (staying | survey.repository_ids) - {each.id for each in survey.holders}
                await self._detach(job, request, survey)
            elif survey.trashed_holders:
                staying |= survey.repository_ids
                removed += await self._remove_from_trash(job, survey)
            elif survey.requests:
                await self._remove(job, request, survey)
            else:
                async with self.database.connection() as connection:
                    await blocks.add(connection, request.objects, survey.records, request.path)
                await failpoint("purge-recorded", "router")
                # One more round finds what a restore brought back before these rows were there.
                if is_recorded:
                    break
                is_recorded = True
        else:
            raise Conflict(f"the network or family of {request.path} kept changing; purge again")
        job.step = "deleting the other copies on each node"
        not_reached = await erase(self.fleet, job, request.objects)
        detached = sorted(path for n, path in leaving.items() if n not in survey.repository_ids)
        not_reached = [*survey.not_reached, *not_reached]
        return Purged(list(request.objects), len(survey.live_ids), detached, not_reached, sorted(removed))

    async def _remove_from_trash(self, job: JobContext, survey: Survey) -> list[str]:
        """One that has just been restored is a holder in the next round."""
        removed = []
        for repository_id, path in survey.trashed_holders.items():
            job.stop_if_cancelled()
            job.step = f"removing {path} from the trash"
            with suppress(NotFound):
                await self.repository_service.delete(await self.trash.row(repository_id))
                removed.append(path)
        return removed

    async def _detach(self, job: JobContext, request: job_specs.Purge, survey: Survey) -> None:
        if not request.detach or len(survey.holders) == len(survey.live_ids):
            raise refusal(
                survey.holders, "They were pushed after the purge began. Remove them, and purge again."
            )
        for holder in survey.holders:
            job.stop_if_cancelled()
            job.step = f"detaching {holder.path}"
            with suppress(NotFound):
                await self.repository_service.leave(await self.locator.row(holder.id), leaves_family=True)
        await failpoint("purge-detached", "router")

    async def _remove(self, job: JobContext, request: job_specs.Purge, survey: Survey) -> None:
        for each in survey.requests:
            job.stop_if_cancelled()
            job.step = f"removing the objects in storage set {each.set_id}"
            # The next round names the refs that have come to reach them.
            with suppress(purges.Reached):
                await Failover(self.fleet, ON_LEADER, request.path).call(purges.PURGE, each)
            await failpoint("purge-removed", "router")
