"""The routes for a repository's network and its housekeeping. None of them names a pool."""

from functools import partial

import msgspec
from aiohttp import web

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import routes
from millpond.cluster.state.network_rules import Standing, require_joinable
from millpond.router.api import codec, models
from millpond.router.api.inspector import present
from millpond.router.api.jobs import accepted
from millpond.router.api.repositories import find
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
    def __init__(self, database: Database, locator: Locator, changes: Changes, runner: Runner) -> None:
        self._database, self._locator, self._changes, self._runner = database, locator, changes, runner

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/repositories/{repo}/network", self._members),
            web.put("/repositories/{repo}/network", self._join),
            web.delete("/repositories/{repo}/network", self._leave),
            web.post("/repositories/{repo}/optimize", self._optimize),
        ]

    async def _members(self, request: web.Request) -> web.Response:
        paging, listing = codec.Paging.of(request), await self._find(request)
        last_id, query = paging.last_id, partial(m.ReplicaQuery, repository_id=listing.id)
        _, network = await self._locator.ask(listing, READ, routes.NETWORK, query)
        later = [
            models.Member(each.id, each.path, each.network.role, each.visibility, each.size)
            for each in network.members
            if each.id > last_id and each.path and each.network
        ]
        unshared = sum(each.size + network.pool.size for each in network.members)
        page = models.Members(
            items=later[: paging.limit],
            next=str(later[paging.limit - 1].id) if len(later) > paging.limit else None,
            id=network.pool.id,
            pool_bytes=network.pool.size,
            bytes_stored=network.bytes_stored,
            bytes_saved=unshared - network.bytes_stored,
        )
        return codec.answer(page)

    async def _join(self, request: web.Request) -> web.Response:
        wish, joiner = await codec.read(request, models.JoinNetwork), await self._find(request)
        if wish.member is None and joiner.network is None:
            raise InvalidRequest(
                f"{joiner.path} is in no network, so 'member' must name a repository to join"
            )
        member = joiner if wish.member is None else await find(self._database, str(wish.member))
        if joiner.set_id != member.set_id:
            # The log would say the same, but only after the move.
            require_joinable(
                *(
                    Standing(
                        each.path,
                        each.object_format,
                        each.visibility,
                        each.network.id if each.network else None,
                    )
                    for each in (joiner, member)
                )
            )
            return accepted(
                await self._runner.submit(MoveAndJoin(joiner.id, member.id, wish.role), joiner.path)
            )
        return codec.answer(present(*await self._changes.join(joiner, member, wish.role)))

    async def _leave(self, request: web.Request) -> web.Response:
        return codec.answer(present(*await self._changes.leave(await self._find(request))))

    async def _optimize(self, request: web.Request) -> web.Response:
        wish, listing = await codec.read(request, models.Optimize), await self._find(request)
        question = partial(m.Optimize, repository_id=listing.id, prune=wish.prune)
        _, done = await self._locator.ask(listing, _OPTIMIZE, routes.OPTIMIZE, question)
        return codec.answer(msgspec.convert(done, models.Optimized, from_attributes=True))

    async def _find(self, request: web.Request) -> Listing:
        return await find(self._database, request.match_info["repo"])
