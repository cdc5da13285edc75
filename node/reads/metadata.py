"""Serves what routers and peers ask about repositories: records, sizes and the state of replicas."""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.errors import NotFound, ReplicaBehind
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import trash
from millpond.cluster.state.records import Repository, joined_lfs
from millpond.cluster.state.repositories import RepositoryTable
from millpond.node.consensus.route_check import require_present
from millpond.node.context import SetContext

_MANIFEST_TIMEOUT = 2.0
_DEFERRED_WRITE_TIMEOUT = 0.5


class MetadataReader:
    """Reads the state machine and the replicas. It proposes nothing."""

    def __init__(self, context: SetContext, root: Path) -> None:
        self._node = context.node
        self._group = context.group
        self._applier = context.applier
        self._root = root

    async def describe(self, request: m.Describe) -> m.Summaries:
        await self._group.read_barrier()
        return self.summaries(n for n in request.repository_ids if not self._applier.state.moves.has_left(n))

    async def describe_one(self, query: m.ReplicaQuery) -> m.Summaries:
        return self.summaries([(await self._confirmed(query.repository_id)).id])

    async def _confirmed(self, repository_id: int) -> Repository:
        await self._group.read_barrier()
        require_present(self._applier.state, repository_id)
        return self._applier.state.repositories.repository(repository_id)

    async def network(self, query: m.ReplicaQuery) -> m.Members:
        record = await self._confirmed(query.repository_id)
        repositories = self._applier.state.repositories
        pool = repositories.pool_of(record)
        if pool is None:
            raise NotFound(f"{record.path} is in no network")
        members = [repositories.records[n] for n in sorted(repositories.pool_members[pool.id])]
        return await blocking(_network_summary, pool, [each for each in members if trash.is_live(each.path)])

    async def inventory(self, request: m.InventoryRequest) -> m.Inventory:
        if request.confirmed:
            await self._group.read_barrier()
        state = self._applier.state
        records = [record for n, record in state.repositories.records.items() if not state.moves.has_left(n)]
        replicas = self._applier.replicas.items()
        on_disk = {
            n: replica.applied.generation
            for n, replica in replicas
            if replica.applied and not replica.deleted
        }
        handed_off = tuple(
            (each.move, self.summaries(each.repository_ids).repositories)
            for each in state.moves.departures.values()
            if each.handed_off
        )
        return replace(await blocking(_inventory_of, records, on_disk), handed_off=handed_off)

    async def replica_status(self, query: m.ReplicaQuery) -> m.ReplicaStatus:
        replica = self._applier.replicas.get(query.repository_id)
        if replica is None:
            return m.ReplicaStatus(None, None, None)
        if replica.is_deferred:
            with suppress(TimeoutError):
                async with asyncio.timeout(_DEFERRED_WRITE_TIMEOUT):
                    await replica.attempt()
        network = replica.applied.network if replica.applied else None
        pool_replica = self._applier.replicas.get(network.pool_id) if network else None
        # The checksums say what was written, which is worth nothing unless it is still there.
        for each in filter(None, (replica, pool_replica)):
            if not each.is_busy:
                await each.inspect()
        # The replica may have moved on during that.
        network = replica.applied.network if replica.applied else None
        pool = self._disk_copy(network.pool_id) if network else None
        damage = replica.damage or (pool_replica.damage if pool_replica else None)
        return m.ReplicaStatus(self._disk_copy(query.repository_id), pool, damage)

    async def manifest(self, request: m.ManifestRequest) -> m.ReplicaManifest:
        """A record and its refs, for a peer that is repairing or receiving the repository."""
        record = self._applier.state.repositories.records.get(request.repository_id)
        if record is None or record.generation < request.generation:
            await self._group.read_barrier()
        if request.repository_id not in self._applier.state.repositories.records:
            raise NotFound(f"repository {request.repository_id} has been deleted")
        version = await self._applier.version(request.repository_id, _MANIFEST_TIMEOUT)
        if version.record.generation < request.generation:
            raise ReplicaBehind(f"{self._node} is behind on {version.record.label}")
        # The peer may be of an older release, in the target of a move.
        return m.ReplicaManifest(version.record.below_family_level(), await blocking(version.refs.packed))

    def summaries(self, repository_ids: Iterable[int]) -> m.Summaries:
        repositories = self._applier.state.repositories
        records = {n: repositories.records[n] for n in repository_ids if n in repositories.records}
        pools = {pool.id: pool for record in records.values() if (pool := repositories.pool_of(record))}
        return m.Summaries(tuple(map(m.Summary.of, (records | pools).values())))

    def _disk_copy(self, repository_id: int) -> m.DiskCopy | None:
        replica = self._applier.replicas.get(repository_id)
        if replica is None or (record := replica.applied) is None:
            return None
        digests = "".join(sorted(file.digest for file in record.files.values()))
        checksum = hashlib.sha256(record.checksum + record.head + digests.encode()).hexdigest()[:32]
        return m.DiskCopy(record.generation, checksum, str(replica.directory.path.relative_to(self._root)))


def _stored(records: Sequence[Repository]) -> int:
    files = {file for record in records for file in record.object_files.values()}
    lfs = joined_lfs(*(record.lfs for record in records))
    return sum(file.size for file in files) + sum(index.size for index in lfs)


def _network_summary(pool: Repository, members: Sequence[Repository]) -> m.Members:
    return m.Members(m.Summary.of(pool), tuple(map(m.Summary.of, members)), _stored([pool, *members]))


def _inventory_of(records: Sequence[Repository], on_disk: dict[int, int]) -> m.Inventory:
    together = defaultdict(list)
    for record in records:
        together[record.network.pool_id if record.network else record.id].append(record)
    groups = []
    for group_id, group in together.items():
        members = [record for record in group if record.path]
        live = [record for record in members if trash.is_live(record.path)]
        name = "".join(record.label for record in (live or members)[:1])
        groups.append(
            m.PlacementGroupUsage(group_id, name, len(live), _stored(group) + m.REPLICA_OVERHEAD * len(group))
        )
    return m.Inventory(
        tuple(map(m.Summary.of, records)), tuple(groups), on_disk, families=tuple(_families_in(records))
    )


def _families_in(records: Sequence[Repository]) -> Iterator[m.FamilyUsage]:
    table = RepositoryTable(each for each in records if each.family or each.network or each.is_pool)
    waiting = set(table.families)
    while waiting:
        related = table.related_to((), [waiting.pop()])
        families = {each.family for each in related if each.family}
        waiting -= families
        groups = tuple(each.id for each in related if not each.network)
        size = _stored(related) + m.REPLICA_OVERHEAD * len(related)
        yield m.FamilyUsage(groups, size, tuple(sorted(families)))
