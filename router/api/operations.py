"""The routes that change where things are stored. Each refuses at once what could only fail later."""

from dataclasses import dataclass

from aiohttp import web

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound, StorageFull, Unavailable
from millpond.cluster.rpc.messages import Storage
from millpond.router.api import codec, models
from millpond.router.api.inspector import Inspector
from millpond.router.api.jobs import accepted
from millpond.router.api.repositories import find
from millpond.router.api.status import StatusApi
from millpond.router.catalog import sets, storages
from millpond.router.catalog.database import Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs import requests, table
from millpond.router.jobs.runner import Runner
from millpond.router.moves import recovery
from millpond.router.moves.campaigns import Campaigns
from millpond.router.moves.disaster import Disasters
from millpond.router.moves.retirement import Retirement
from millpond.router.paths import quoted

_MOST_STORAGES = 9


@dataclass(frozen=True)
class OperationsApi:
    database: Database
    fleet: Fleet
    inspector: Inspector
    status: StatusApi
    runner: Runner
    campaigns: Campaigns
    retirement: Retirement
    disasters: Disasters

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/repositories/{repo}/move", self._move),
            web.post("/repositories/{repo}/verify", self._verify),
            web.post("/storages/{name}/drain", self._drain),
            web.post("/storages/{name}/undrain", self._undrain),
            web.delete("/storages/{name}", self._remove),
            web.post("/rebalance", self._rebalance),
            web.get("/dataloss", self._dataloss),
            web.post("/dataloss/{set}/accept", self._accept_dataloss),
            web.post("/recover-catalog", self._recover_catalog),
        ]

    async def _move(self, request: web.Request) -> web.Response:
        wish, listing = (
            await codec.read(request, models.Move),
            await find(self.database, request.match_info["repo"]),
        )
        if not 0 < len(set(wish.storages)) == len(wish.storages) <= _MOST_STORAGES:
            raise InvalidRequest(f"'storages' must name 1 to {_MOST_STORAGES} storages, each once")
        await self.fleet.poll_all()
        targets = [self._storage(name, InvalidRequest) for name in wish.storages]
        size = sum(each.size for each in (await self.inspector.summaries(listing)).values())
        holders = (await self.fleet.health(listing.set_id)).members
        for storage in [each for each in targets if each not in holders]:
            status = self.fleet.nodes[storage.id].status
            if status is None:
                raise Unavailable(f"{storage.name} is down, so nothing was moved")
            if storage.id in self.fleet.layout.draining:
                raise Conflict(f"{storage.name} is being drained; undrain it first")
            if status.room <= size:
                raise StorageFull(
                    f"{storage.name} is low on disk: it has room for {status.room} of {size} bytes"
                )
        ids = tuple(sorted(each.id for each in targets))
        return accepted(
            await self.runner.submit(requests.MoveRepository(listing.id, ids, wish.detach), listing.path)
        )

    async def _verify(self, request: web.Request) -> web.Response:
        listing = await find(self.database, request.match_info["repo"])
        return accepted(await self.runner.submit(requests.Verify(listing.id), listing.path))

    async def _drain(self, request: web.Request) -> web.Response:
        await self.fleet.poll_all()
        storage = self._storage(request.match_info["name"], NotFound)
        async with self.database.connection() as connection:
            counts = await storages.repository_counts(connection)
        spares = set(filter(self.fleet.is_open, self.fleet.nodes))
        for each in self.fleet.layout.sets.values():
            if (
                storage in each.members
                and counts.get(each.id)
                and spares <= {member.id for member in each.members}
            ):
                raise Conflict(f"no other storage could take the place of {storage.name}; add a node first")
        async with self.database.transaction() as transaction:
            await sets.set_draining(transaction, storage.id, True)
        await self.fleet.refresh()
        return accepted(await self.runner.submit(requests.Drain(storage.id), storage.name))

    async def _undrain(self, request: web.Request) -> web.Response:
        storage = self._storage(request.match_info["name"], NotFound)
        async with self.database.transaction() as transaction:
            await table.cancel(transaction, key=requests.Drain(storage.id).key)
            await sets.set_draining(transaction, storage.id, False)
        await self.fleet.refresh()
        return codec.answer((await self.status.storages())[storage.name])

    async def _remove(self, request: web.Request) -> web.Response:
        storage = self._storage(request.match_info["name"], NotFound)
        await self.retirement.retire_sets_of(storage.id)
        # So that it hears which folders to drop while it is still polled.
        await self.fleet.poll_all()
        async with self.database.transaction() as transaction:
            await sets.remove_storage(transaction, storage.id, storage.name)
        await self.fleet.refresh()
        return web.Response(status=204)

    async def _rebalance(self, request: web.Request) -> web.Response:
        if (await codec.read(request, models.Rebalance)).dry_run:
            return codec.answer(await self.campaigns.preview())
        return accepted(await self.runner.submit(requests.Rebalance(), "the cluster"))

    async def _dataloss(self, request: web.Request) -> web.Response:
        paging = codec.Paging.of(request)
        await self.fleet.poll_all()
        return codec.answer(
            paging.by_name({f"{each.storage_set:010}": each for each in await self.disasters.stranded()})
        )

    async def _accept_dataloss(self, request: web.Request) -> web.Response:
        wish, set_id = (
            await codec.read(request, models.AcceptDataloss),
            codec.number(request.match_info["set"], 2**31 - 1),
        )
        if set_id is None:
            raise NotFound(f"there is no storage set {quoted(request.match_info['set'])}")
        await self.fleet.poll_all()
        survivor = await self.disasters.check(set_id, wish.storage)
        if not wish.confirm:
            raise InvalidRequest(
                f"this gives up for good whatever {survivor.name} lacks; set 'confirm' to go ahead"
            )
        return accepted(
            await self.runner.submit(requests.AcceptDataloss(set_id, survivor.id), f"storage set {set_id}")
        )

    async def _recover_catalog(self, _: web.Request) -> web.Response:
        return codec.answer(await recovery.recover(self.database, self.fleet))

    def _storage(self, name: str, error: type[InvalidRequest | NotFound]) -> Storage:
        known = {each.name: each for each in self.fleet.layout.storages.values()}
        if name not in known:
            raise error(f"there is no storage {quoted(name)}; the storages are {', '.join(known)}")
        return known[name]
