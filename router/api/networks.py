"""The endpoints for a repository's network and its housekeeping. None of them names a pool."""

from functools import partial

import msgspec

from millpond.cluster.api import models, paths
from millpond.cluster.errors import Forbidden, InvalidRequest, error_from
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import trash
from millpond.cluster.state.network_rules import JoinFacts, require_joinable
from millpond.cluster.state.records import Role
from millpond.cluster.version import FAMILY_LEVEL
from millpond.router.access.grants import Grant
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.job_specs import MoveAndJoin
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import READ, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible, require_level
from millpond.router.fleet.locator import Locator
from millpond.router.jobs.runner import JobRunner
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.monitoring.describe import Describer, present
from millpond.router.moves.move_client import are_parallel
from millpond.router.rest import codec
from millpond.router.rest.authorize import find
from millpond.router.rest.endpoint import ApiCall, Endpoint

_JOIN_TIMEOUT = 45.0
"""Less than the minute for which clients and proxies commonly wait."""
_OPTIMIZE = RequestKind(
    writes=True, problem="cannot be optimized", unknown="Part may be done; it is safe to repeat."
)


class NetworkApi:
    """A network is reached through one of its members, and shows only those that the caller may see."""

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        locator: Locator,
        describer: Describer,
        repository_service: RepositoryService,
        runner: JobRunner,
    ) -> None:
        self._describer = describer
        self._database = database
        self._fleet = fleet
        self._locator = locator
        self._repository_service = repository_service
        self._runner = runner

    def endpoints(self) -> list[Endpoint]:
        network, repository = "/repositories/{repo}/network", models.Repository
        return [
            Endpoint(
                "GET",
                network,
                name="get_network",
                summary="List the members that the token can read",
                handler=self._members,
                needs="read",
                response=models.Members,
                paged=True,
            ),
            Endpoint(
                "PUT",
                network,
                name="join_network",
                summary="Join a network, or change role",
                handler=self._join,
                needs="admin",
                response=repository,
                body=models.JoinNetwork,
                may_be_a_job=True,
            ),
            Endpoint(
                "DELETE",
                network,
                name="leave_network",
                summary="Leave, and become self-contained",
                handler=self._leave,
                needs="admin",
                response=repository,
                may_be_a_job=True,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/optimize",
                name="optimize_repository",
                summary="Do its housekeeping now",
                handler=self._optimize,
                needs="admin",
                response=models.Optimized,
                body=models.Optimize,
                may_be_a_job=True,
            ),
        ]

    async def _members(self, call: ApiCall[None]) -> models.Members:
        paging, row = codec.Paging.of(call.request), call.repository
        last_id, query = paging.last_id, partial(m.ReplicaQuery, repository_id=row.id)
        _, network = await self._locator.ask(row, READ, calls.NETWORK, query)
        members = [
            models.Member(
                each.id,
                each.path,
                each.network.role,
                each.visibility,
                each.size,
                each.lfs_size,
                each.lfs_objects,
            )
            for each in network.members
            if each.path
            and each.network
            and not trash.is_trashed(each.path)
            and call.grant.sees(each.path, each.visibility)
        ]
        if all(each.id != row.id for each in members):
            raise repositories.missing(paths.quoted(call.parameter("repo")))
        pool = network.pool
        shared, own = pool.size + pool.lfs_size, sum(each.bytes + each.lfs_size for each in members)
        # The sums must not give away a member that is hidden.
        stored = network.bytes_stored if call.grant.allows_everywhere("read") else shared + own
        page = paging.by_id([each for each in members if each.id > last_id])
        return models.Members(
            items=page.items,
            next=page.next,
            id=pool.id,
            pool_bytes=pool.size,
            bytes_stored=stored,
            bytes_saved=own + shared * len(members) - stored,
            pool_lfs_size=pool.lfs_size,
            pool_lfs_objects=pool.lfs_objects,
        )

    async def _join(self, call: ApiCall[models.JoinNetwork]) -> models.Repository | models.Job:
        request, joiner = call.body, call.repository
        if request.member is None and joiner.network is None:
            raise InvalidRequest(
                f"{joiner.path} is in no network, so it has no role; to join one, name a 'member' of it"
            )
        member = (
            joiner if request.member is None else await find(self._database, str(request.member), call.grant)
        )
        call.grant.require("admin", member.path)
        if request.role == "read-write" and member.network:
            await self._require_admin_of_contributors(call.grant, member.network.id, "the read-write role")
        if joiner.set_id != member.set_id:
            # The log would say the same, but only after the move.
            require_joinable(await self._join_facts(joiner), await self._join_facts(member))
            return await self._move_and_join(joiner, member, request.role)
        return present(*await self._repository_service.join(joiner, member, request.role))

    async def _move_and_join(
        self, joiner: CatalogRow, member: CatalogRow, role: Role
    ) -> models.Repository | models.Job:
        """On the same storages it answers like a join within one set, since callers do not choose sets."""
        spec = MoveAndJoin(joiner.id, member.id, role)
        if not await are_parallel(self._fleet, joiner.set_id, member.set_id):
            return await self._runner.submit(spec, joiner.path)
        job = await self._runner.submit_and_wait(spec, joiner.path, _JOIN_TIMEOUT)
        if job.error:
            raise error_from(job.error)
        return msgspec.convert(job.result, models.Repository) if job.state == "done" else job

    async def _join_facts(self, row: CatalogRow) -> JoinFacts:
        summaries = await self._describer.summaries(row)
        own = summaries[row.id]
        pool = summaries[own.network.id] if own.network else None
        return JoinFacts(
            row.path,
            own.object_format,
            own.visibility,
            pool.id if pool else None,
            own.origin is not None,
            pool is not None and pool.visibility == "private",
        )

    async def _require_admin_of_contributors(self, grant: Grant, pool_id: int, what: str) -> None:
        """A change to the pool reaches every member, so one member's admin is not enough.

        A member in the trash counts, or its fork's owner could take the pool over before it is restored.
        """
        if not grant.allows_everywhere("admin"):
            async with self._database.connection() as connection:
                members = await repositories.in_network(connection, pool_id)
            contributors = [each for each in members if each.network and each.network.role == "read-write"]
            if not members or not all(
                grant.allows("admin", trash.known_as(each.path)) for each in contributors or members
            ):
                raise Forbidden(f"{what} needs admin access to the network's read-write members")

    async def _leave(self, call: ApiCall[None]) -> models.Repository:
        return present(*await self._repository_service.leave(call.repository))

    async def _optimize(self, call: ApiCall[models.Optimize]) -> models.Optimized:
        row, body = call.repository, call.body
        # The log knows of a network before the catalog does.
        network = (await self._describer.summaries(row))[row.id].network if body.prune_pool else None
        if network:
            await self._require_admin_of_contributors(call.grant, network.id, "pruning the pool")
            await require_level(self._fleet, row.set_id, FAMILY_LEVEL, "pruning a pool")
        else:
            await raise_level_if_possible(self._fleet, row.set_id)
        request = partial(
            m.Optimize, repository_id=row.id, prune=body.prune, pruned_pool=network.id if network else None
        )
        _, done = await self._locator.ask(row, _OPTIMIZE, calls.OPTIMIZE, request)
        return msgspec.convert(done, models.Optimized, from_attributes=True)
