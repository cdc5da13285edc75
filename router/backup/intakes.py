"""Brings a repository in from its files: chooses where they go, and then has the log install them."""

import hashlib
from contextlib import suppress

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.git import remotes
from millpond.cluster.git.protection import parse_patterns
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc import routes
from millpond.cluster.state.records import File, Protection
from millpond.router import paths
from millpond.router.api import models
from millpond.router.api.inspector import Inspector, present
from millpond.router.backup.holds import Holds, name_of
from millpond.router.catalog import intents, origins, repositories, sets
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import Listing
from millpond.router.fleet.failover import Errand, Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.placer import Placer
from millpond.router.lifecycle.changes import Changes

_BEGIN = Errand(writes=False, problem="cannot be taken in", precedes_write=True)


class Intakes:
    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        placer: Placer,
        inspector: Inspector,
        changes: Changes,
        holds: Holds,
        max_path_length: int,
    ) -> None:
        self._database, self._fleet, self._placer, self._inspector = database, fleet, placer, inspector
        self._changes, self._holds, self._max_path_length = changes, holds, max_path_length

    async def made_earlier(self, path: str, key: str | None) -> Listing | None:
        """By an intake with this key. Raises Conflict if something else has the path."""
        async with self._database.connection() as connection:
            existing = await repositories.by_path(connection, path)
            if existing and not (key and await intents.is_claimed(connection, path, _mark(key))):
                raise Conflict(f"{existing.path} already exists")
        return existing

    async def begin(self, wish: models.BeginIntake) -> models.Intake:
        path = paths.parse(wish.path, self._max_path_length)
        existing = await self.made_earlier(path, wish.key)
        made = await self._inspector.repository(existing) if existing else None
        if made and not wish.catch_up:
            return models.Intake(None, repository=made)
        async with self._database.connection() as connection:
            pool = await origins.pool_from(connection, wish.pool_origin) if wish.pool_origin else None
            neighbour = await repositories.by_id(connection, wish.beside) if wish.beside else None

        place = existing or pool or neighbour
        set_id = await (
            self._reserve(place.set_id) if place else self._placer.on_some_set(path, self._reserve)
        )
        files = tuple(File(each.digest, each.size) for each in wish.files)
        failover = Failover(self._fleet, _BEGIN, path)
        begun = await failover.call(routes.BEGIN_INTAKE, m.BeginIntake(set_id, files))
        return models.Intake(name_of(begun.held), pool.id if pool else None, list(begun.present), made)

    async def _reserve(self, set_id: int) -> int:
        async with self._database.connection() as connection:
            await sets.reserve(connection, set_id)
        return set_id

    def require_valid(self, name: str, wish: models.InstallRepository) -> None:
        self._holds.find(name)
        paths.parse(wish.path, self._max_path_length)
        if wish.network is not None and wish.pool_origin is not None:
            raise InvalidRequest("give network to join one, or pool_origin to start one, but not both")
        if wish.grow_pool and wish.network is None:
            raise InvalidRequest("grow_pool needs network, the one whose pool is to grow")
        if origin := wish.origin:
            remotes.parse_filter(origin.filter or "")
            if remotes.parse_url(origin.url, "origin.url") != (origin.url, None):
                raise InvalidRequest("origin must be as a capture gave it, with no credentials in its URL")

    async def install(self, name: str, wish: models.InstallRepository) -> models.Repository:
        self.require_valid(name, wish)
        (holder, held), path = self._holds.find(name), paths.parse(wish.path)
        if held.set_id not in self._fleet.layout.sets:
            await self._fleet.refresh()
        if held.set_id not in self._fleet.layout.sets:
            raise NotFound("the intake's storage set has been retired; begin another")
        async with self._database.connection() as connection:
            repository_id = await repositories.new_id(connection)
            pool_id = await repositories.new_id(connection) if wish.pool_origin else wish.network
        operation = m.Install(
            repository_id=repository_id,
            path=path,
            visibility=wish.visibility,
            object_format=wish.object_format,
            quota=wish.quota or 0,
            holder=holder,
            intake=held,
            consignment=File(wish.consignment.digest, wish.consignment.size),
            pool_id=pool_id,
            pool_origin=wish.pool_origin,
            role=wish.role,
            pool_visibility=wish.pool_visibility,
            grows_pool=wish.grow_pool,
            origin=wish.origin,
            protection=Protection(parse_patterns(wish.protected_refs), wish.read_only),
        )
        installed = await self._changes.install(operation, None if wish.key is None else _mark(wish.key))
        with suppress(NotFound):
            await self._holds.release(name)
        return present(*installed)


def _mark(key: str) -> bytes:
    return hashlib.sha256(b"intake " + key.encode()).digest()
