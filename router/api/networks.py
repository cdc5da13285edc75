"""The routes for a repository's network and its housekeeping. None of them names a pool."""

from functools import partial

import msgspec

from millpond.cluster.errors import Forbidden, InvalidRequest
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import routes
from millpond.cluster.state.network_rules import Standing, require_joinable
from millpond.router import paths
from millpond.router.access.grants import Grant
from millpond.router.api import codec, models
from millpond.router.api.endpoint import Call, Endpoint
from millpond.router.api.guard import find
from millpond.router.api.inspector import Inspector, present
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import Listing
from millpond.router.fleet.failover import READ, Errand
from millpond.router.fleet.locator import Locator
from millpond.router.jobs.requests import MoveAndJoin
from millpond.router.jobs.runner import Runner
from millpond.router.lifecycle.changes import Changes

_OPTIMIZE = Errand(
    writes=True, problem="cannot be optimized", unknown="Part may be done; it is safe to repeat."
)


class NetworkApi:
    def __init__(
        self, database: Database, locator: Locator, inspector: Inspector, changes: Changes, runner: Runner
    ) -> None:
        self._inspector = inspector
        self._database, self._locator, self._changes, self._runner = database, locator, changes, runner

    def endpoints(self) -> list[Endpoint]:
        network, repository = "/repositories/{repo}/network", models.Repository
        return [
            Endpoint(
                "GET",
                network,
                "get_network",
                "List the members that the token can read",
                self._members,
                "read",
                models.Members,
                paged=True,
            ),
            Endpoint(
                "PUT",
                network,
                "join_network",
                "Join a network, or change role",
                self._join,
                "admin",
                repository,
                models.JoinNetwork,
                may_be_a_job=True,
            ),
            Endpoint(
                "DELETE",
                network,
                "leave_network",
                "Leave, and become self-contained",
                self._leave,
                "admin",
                repository,
                may_be_a_job=True,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/optimize",
                "optimize_repository",
                "Do its housekeeping now",
                self._optimize,
                "admin",
                models.Optimized,
                models.Optimize,
                may_be_a_job=True,
            ),
        ]

    async def _members(self, call: Call[None]) -> models.Members:
        paging, listing = codec.Paging.of(call.request), call.repository
        last_id, query = paging.last_id, partial(m.ReplicaQuery, repository_id=listing.id)
        _, network = await self._locator.ask(listing, READ, routes.NETWORK, query)
        members = [
            models.Member(each.id, each.path, each.network.role, each.visibility, each.size)
            for each in network.members
            if each.path and each.network and call.grant.sees(each.path, each.visibility)
        ]
        if all(each.id != listing.id for each in members):
            raise repositories.missing(paths.quoted(call.parameter("repo")))
        pool, own = network.pool.size, sum(each.bytes for each in members)
        # The sums must not give away a member that is hidden.
        stored = network.bytes_stored if call.grant.allows_everywhere("read") else pool + own
        page = paging.by_id([each for each in members if each.id > last_id])
        return models.Members(
            page.items, page.next, network.pool.id, pool, stored, own + pool * len(members) - stored
        )

    async def _join(self, call: Call[models.JoinNetwork]) -> models.Repository | models.Job:
        wish, joiner = call.body, call.repository
        if wish.member is None and joiner.network is None:
            raise InvalidRequest(
                f"{joiner.path} is in no network, so 'member' must name a repository to join"
            )
        member = joiner if wish.member is None else await find(self._database, str(wish.member), call.grant)
        call.grant.require("admin", member.path)
        if wish.role == "read-write" and member.network:
            await self._require_say_over_pool(call.grant, member.network.id)
        if joiner.set_id != member.set_id:
            # The log would say the same, but only after the move.
            require_joinable(await self._standing(joiner), await self._standing(member))
            return await self._runner.submit(MoveAndJoin(joiner.id, member.id, wish.role), joiner.path)
        return present(*await self._changes.join(joiner, member, wish.role))

    async def _standing(self, listing: Listing) -> Standing:
        summaries = await self._inspector.summaries(listing)
        own = summaries[listing.id]
        pool = summaries[own.network.id] if own.network else None
        return Standing(
            listing.path,
            own.object_format,
            own.visibility,
            pool.id if pool else None,
            own.origin is not None,
            pool is not None and pool.visibility == "private",
        )

    async def _require_say_over_pool(self, grant: Grant, pool_id: int) -> None:
        """What a read-write member puts in the pool reaches all the others, so its admin is not enough."""
        if not grant.allows_everywhere("admin"):
            async with self._database.connection() as connection:
                members = await repositories.in_network(connection, pool_id)
            feeders = [each for each in members if each.network and each.network.role == "read-write"]
            if not all(grant.allows("admin", each.path) for each in feeders or members):
                raise Forbidden("the read-write role needs admin access to the network's read-write members")

    async def _leave(self, call: Call[None]) -> models.Repository:
        return present(*await self._changes.leave(call.repository))

    async def _optimize(self, call: Call[models.Optimize]) -> models.Optimized:
        question = partial(m.Optimize, repository_id=call.repository.id, prune=call.body.prune)
        _, done = await self._locator.ask(call.repository, _OPTIMIZE, routes.OPTIMIZE, question)
        return msgspec.convert(done, models.Optimized, from_attributes=True)
