"""Creates a repository from uploaded files: chooses their set, and has its log install them."""

import asyncio
import hashlib
from contextlib import suppress

from millpond.cluster.api import models, paths
from millpond.cluster.api.purges import parse_id
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, NotFound
from millpond.cluster.git import remotes
from millpond.cluster.git.ref_patterns import parse_patterns
from millpond.cluster.git.refnames import BRANCHES, fault_in
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.state.records import File, Protection, union
from millpond.cluster.version import FORMAT_LEVEL, LFS_LEVEL, MIRROR_LEVEL
from millpond.router.catalog import blocks, decommission, identity, intents, repositories
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible, require_level
from millpond.router.imports.leases import LeaseLocator, name_of
from millpond.router.lifecycle import rule_settings
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.monitoring.describe import Describer, present
from millpond.router.placement.allocator import Allocator

_BEGIN = RequestKind(writes=False, problem="cannot be taken in", precedes_write=True)


class Intakes:
    """Keeps no state: an intake is stored on its node, so any router can continue it."""

    def __init__(
        self,
        database: Database,
        fleet: Fleet,
        allocator: Allocator,
        describer: Describer,
        repository_service: RepositoryService,
        leases: LeaseLocator,
        max_path_length: int,
    ) -> None:
        self._database = database
        self._fleet = fleet
        self._allocator = allocator
        self._describer = describer
        self._repository_service = repository_service
        self._leases = leases
        self._max_path_length = max_path_length

    async def made_earlier(self, path: str, key: str | None) -> CatalogRow | None:
        """What an intake with this key created. Raises Conflict if something else has the path."""
        async with self._database.connection() as connection:
            existing = await repositories.by_path(connection, path)
            if existing and not (key and await intents.is_claimed(connection, path, _idempotency_hash(key))):
                raise Conflict(f"{existing.path} already exists")
        return existing

    async def begin(self, request: models.BeginIntake) -> models.Intake:
        path = paths.parse(request.path, self._max_path_length)
        existing = await self.made_earlier(path, request.key)
        made = await self._describer.repository(existing) if existing else None
        if made and not request.catch_up:
            return models.Intake(None, repository=made)
        async with self._database.connection() as connection:
            pool = await identity.pool_from(connection, request.pool_origin) if request.pool_origin else None
            neighbour = await repositories.by_id(connection, request.beside) if request.beside else None

        place = existing or pool or neighbour

        async def reserve_chosen(set_id: int) -> int:
            self._allocator.expect(path, set_id)
            return await self._reserve(set_id)

        self._allocator.stop_expecting(path)
        set_id = await (
            self._reserve(place.set_id) if place else self._allocator.on_some_set(path, reserve_chosen)
        )
        files = tuple(File(each.digest, each.size) for each in request.files)
        failover = Failover(self._fleet, _BEGIN, path)
        begun = await failover.call(calls.BEGIN_INTAKE, m.BeginIntake(set_id, files))
        return models.Intake(
            name_of(begun.lease), pool.id if pool else None, list(begun.present), made, FORMAT_LEVEL
        )

    async def offer(self, name: str, request: models.OfferFiles) -> models.PresentFiles:
        """A client offers LFS objects before it sends any, so an older set refuses them at once."""
        await require_level(self._fleet, (await self._find(name))[1].set_id, LFS_LEVEL, "Git LFS")
        files = tuple(File(each.digest, each.size) for each in request.files)
        return models.PresentFiles(list(await self._leases.offer(name, files)))

    async def _find(self, name: str) -> tuple[m.Storage, m.LeaseRequest]:
        holder, lease = self._leases.find(name)
        if lease.set_id not in self._fleet.topology.sets:
            await self._fleet.refresh()
        if lease.set_id not in self._fleet.topology.sets:
            raise NotFound("the intake's storage set has been retired; begin another")
        return holder, lease

    async def _reserve(self, set_id: int) -> int:
        async with self._database.connection() as connection:
            await decommission.reserve(connection, set_id)
        return set_id

    def require_valid(self, name: str, request: models.InstallRepository) -> None:
        self._leases.find(name)
        paths.parse(request.path, self._max_path_length)
        if request.network is not None and request.pool_origin is not None:
            raise InvalidRequest("give network to join one, or pool_origin to start one, but not both")
        if request.grow_pool and request.network is None:
            raise InvalidRequest("grow_pool needs network, the one whose pool is to grow")
        if request.origin:
            remotes.parse_filter(request.origin.filter or "")
        if request.sync_source and (request.origin or request.sync_source.filter):
            raise InvalidRequest("sync_source is for a repository that is not partial, and has no filter")
        for field, origin in (("origin", request.origin), ("sync_source", request.sync_source)):
            if origin and remotes.parse_url(origin.url, f"{field}.url") != (origin.url, None):
                raise InvalidRequest(f"{field} must be as a capture gave it, with no credentials in its URL")
        rule_settings.require_valid(request.rules)
        if (head := request.awaited_head) and (not head.startswith(BRANCHES) or fault_in(head)):
            raise InvalidRequest("awaited_head must be the full name of a branch")

    async def install(self, name: str, request: models.InstallRepository) -> models.Repository:
        made = await self._install(name, request)
        with suppress(NotFound):
            await self._leases.release(name)
        return made

    async def install_batch(self, batch: models.InstallBatch) -> list[models.Repository | None]:
        """They share one intake, and so one storage set. Each is installed whole or not at all."""
        if any(each.network or each.pool_origin or each.as_job for each in batch.repositories):
            raise InvalidRequest("a batch cannot have a member of a network, and cannot be a job")
        wanted = [paths.parse(each.path, self._max_path_length) for each in batch.repositories]
        async with self._database.connection() as connection:
            taken = await intents.claimed_among(connection, wanted)
        if not (free := [path for path in wanted if path.lower() not in taken]):
            return [None] * len(wanted)

        async def reserve(set_id: int) -> int:
            for path in free:
                self._allocator.expect(path, set_id)
            return await self._reserve(set_id)

        async def install(request: models.InstallRepository, path: str) -> models.Repository | None:
            # An older node has not stored the contents.
            if path in free and begun.present:
                with suppress(MillpondError):
                    return await self._install(name_of(begun.lease), request)
            return None

        try:
            set_id = await self._allocator.on_some_set(free[0], reserve)
            begin = m.BeginIntake(set_id, (), tuple(batch.contents))
            begun = await Failover(self._fleet, _BEGIN, free[0]).call(calls.BEGIN_INTAKE, begin)
            made = await asyncio.gather(*map(install, batch.repositories, wanted))
        finally:
            for path in free:
                self._allocator.stop_expecting(path)
        # After a failure, a router that finishes the request later may need the files. The lease expires.
        if sum(each is not None for each in made) == len(free) or not begun.present:
            with suppress(NotFound):
                await self._leases.release(name_of(begun.lease))
        return made

    async def _install(self, name: str, request: models.InstallRepository) -> models.Repository:
        self.require_valid(name, request)
        (holder, lease), path = await self._find(name), paths.parse(request.path)
        async with self._database.connection() as connection:
            repository_id = await repositories.new_id(connection)
            pool_id = await repositories.new_id(connection) if request.pool_origin else request.network
            blocked = union(
                map(parse_id, request.blocked), await blocks.for_install(connection, path, request)
            )
        if request.require_lfs_objects:
            await require_level(self._fleet, lease.set_id, LFS_LEVEL, "require_lfs_objects")
        if (later := later_fields_of(request)).needs_level:
            await require_level(self._fleet, lease.set_id, MIRROR_LEVEL, "accept_faults or a mirror")
        elif request.family or blocked or later.awaited_head:
            await raise_level_if_possible(self._fleet, lease.set_id)
        operation = m.Install(
            repository_id=repository_id,
            path=path,
            visibility=request.visibility,
            object_format=request.object_format,
            quota=request.quota or 0,
            holder=holder,
            intake=lease,
            export=File(request.consignment.digest, request.consignment.size),
            pool_id=pool_id,
            pool_origin=request.pool_origin,
            role=request.role,
            pool_visibility=request.pool_visibility,
            grows_pool=request.grow_pool,
            origin=request.origin,
            protection=Protection(parse_patterns(request.protected_refs), request.read_only),
            family=request.family,
            blocked=blocked,
            later_fields=later,
            is_restore=request.is_restore,
            require_lfs_objects=request.require_lfs_objects,
            rules=request.rules,
        )
        self._allocator.stop_expecting(path)
        installed = await self._repository_service.install(
            operation, None if request.key is None else _idempotency_hash(request.key)
        )
        return present(*installed)


def later_fields_of(request: models.InstallRepository) -> m.MirrorLevelFields:
    return m.MirrorLevelFields(
        accept_faults=request.accept_faults,
        accepts_promised_faults=request.accepts_promised_faults,
        awaited_head=request.awaited_head,
        sync_interval=request.sync_interval or 0,
        sync_source=request.sync_source,
    )


def _idempotency_hash(key: str) -> bytes:
    return hashlib.sha256(b"intake " + key.encode()).digest()
