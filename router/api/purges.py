"""The endpoints that purge objects, and that list and lift their blocks."""

from collections import defaultdict
from dataclasses import dataclass

from aiohttp import web

from millpond.cluster.api import models
from millpond.cluster.api.purges import Block, Purge, PurgePreview, PurgeRefused, parse_id
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.rpc import purges
from millpond.cluster.rpc.messages import SetMessage
from millpond.cluster.runtime.daemon import together
from millpond.cluster.state import trash
from millpond.cluster.state.records import union
from millpond.cluster.version import FAMILY_LEVEL
from millpond.router.catalog import blocks, job_specs
from millpond.router.catalog.database import Database
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import sets_at
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.jobs.runner import JobRunner
from millpond.router.purges.survey import Surveyor, refusal
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_LIFT = RequestKind(writes=True, problem="cannot lift the block", unknown="It is safe to repeat.")
_REWRITE = "Nothing was changed. Rewrite or delete those refs first"


@dataclass(frozen=True)
class PurgeApi:
    """For cluster admins only, since a purge reaches into repositories of many owners."""

    database: Database
    fleet: Fleet
    surveyor: Surveyor
    upgrade: Upgrade
    runner: JobRunner

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/purge",
                name="purge_objects",
                summary="Remove objects from its network or family, or with `dry_run` show their refs",
                handler=self._purge,
                needs="cluster",
                response=PurgePreview,
                body=Purge,
                may_be_a_job=True,
                conflict=PurgeRefused,
            ),
            Endpoint(
                "GET",
                "/blocks",
                name="list_blocks",
                summary="List the purged objects that may not come back",
                handler=self._list,
                needs="cluster",
                response=models.Page[Block],
                paged=True,
            ),
            Endpoint(
                "DELETE",
                "/blocks/{object}",
                name="lift_block",
                summary="Let a purged object be stored again, in every repository",
                handler=self._lift,
                needs="cluster",
            ),
        ]

    async def _purge(self, call: ApiCall[Purge]) -> PurgePreview | models.Job | web.Response:
        row, request = call.repository, call.body
        survey = await self.surveyor.first_survey(row.id, union(map(parse_id, request.objects)), row.path)
        if request.dry_run:
            return PurgePreview(
                survey.holders,
                len(survey.live_ids),
                survey.unknown,
                survey.not_reached,
                sorted(survey.trashed_holders.values()),
            )
        if survey.unknown and not request.allow_unknown:
            more = f" or {len(survey.unknown) - 1} more of the objects" if survey.unknown[1:] else ""
            raise NotFound(
                f"neither {row.path} nor a relative has {survey.unknown[0]}{more}. Nothing was changed; "
                "check the id, or set allow_unknown to block it all the same"
            )
        holders = {each.id: each.path for each in survey.holders}
        staying = survey.repository_ids - holders.keys()
        can_detach = bool(survey.live_ids - holders.keys())
        if holders and not (request.detach and can_detach):
            advice = (
                f"{_REWRITE}, or set detach to let those repositories keep the objects."
                if can_detach
                else f"{_REWRITE}."
            )
            error = refusal(survey.holders, advice)
            return codec.json_response(PurgeRefused(error.detail, survey.holders), error.status)
        # One of those could not read the job, and would let a restore bring the objects back.
        await self.upgrade.exclude_older_routers()
        spec = job_specs.Purge(row.path, tuple(sorted(staying)), survey.objects, request.detach, holders)
        return await self.runner.submit(spec, row.path)

    async def _list(self, call: ApiCall[None]) -> models.Page[Block]:
        paging, paths = codec.Paging.of(call.request), defaultdict[str, list[str]](list)
        for found in (await self._blocks_by_set()).values():
            for oid, each in found.paths.items():
                paths[oid] += each
        async with self.database.connection() as connection:
            rows = await blocks.by_object(connection)
        live = {oid: sum(map(trash.is_live, each)) for oid, each in paths.items()}
        listed = {
            oid: Block(oid, live[oid], min(map(trash.known_as, each)), None) for oid, each in paths.items()
        }
        listed |= {
            oid: Block(oid, live.get(oid, 0), row.purged_from, row.purged_at) for oid, row in rows.items()
        }
        return paging.by_name(listed)

    async def _lift(self, call: ApiCall[None]) -> None:
        oid = parse_id(call.parameter("object"))
        set_ids = await self._sets_that_block(oid)
        async with self.database.connection() as connection:
            if not await blocks.lift(connection, oid) and not set_ids:
                raise NotFound(f"object {oid} is not blocked")
        # A repository that moves meanwhile takes the block to another set.
        while set_ids:
            for set_id in set_ids:
                failover = Failover(self.fleet, _LIFT, f"storage set {set_id}")
                await failover.call(purges.UNBLOCK, purges.UnblockRequest(set_id, oid))
            set_ids = await self._sets_that_block(oid)

    async def _sets_that_block(self, oid: str) -> list[int]:
        return [set_id for set_id, found in (await self._blocks_by_set()).items() if oid in found.paths]

    async def _blocks_by_set(self) -> dict[int, purges.Blocks]:
        found = {}

        async def ask(set_id: int) -> None:
            try:
                failover = Failover(self.fleet, READ, f"storage set {set_id}")
                found[set_id] = await failover.call(purges.BLOCKS, SetMessage(set_id))
            except MillpondError:
                if set_id not in self.fleet.topology.retired:
                    raise

        await self.fleet.refresh()
        await together(map(ask, sets_at(self.fleet, FAMILY_LEVEL)))
        return found
