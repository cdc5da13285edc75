"""Answers what routers and peers ask about repositories, as opposed to what Git clients do."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from millpond.cluster.errors import NotFound, ReplicaBehind
from millpond.cluster.raft import Group
from millpond.cluster.rpc import messages as m
from millpond.cluster.state.entries import Verdict
from millpond.cluster.state.records import Repository
from millpond.node.git.refs import pack_refs
from millpond.node.replicas.applier import Applier
from millpond.node.storage.disk import blocking

_MANIFEST_PATIENCE = 2.0


class Inquiries:
    def __init__(self, node: str, root: Path, group: Group[Verdict | None], applier: Applier) -> None:
        self._node, self._root, self._group, self._applier = node, root, group, applier

    async def describe(self, request: m.Describe) -> m.Summaries:
        await self._group.read_barrier()
        return self.summaries(request.repository_ids)

    async def network(self, query: m.ReplicaQuery) -> m.Members:
        await self._group.read_barrier()
        catalog = self._applier.state.catalog
        record = catalog.repository(query.repository_id)
        pool = catalog.pool_of(record)
        if pool is None:
            raise NotFound(f"{record.path} is in no network")
        members = [catalog.records[n] for n in sorted(catalog.members[pool.id])]
        return await blocking(_count_up, pool, members)

    async def replica_status(self, query: m.ReplicaQuery) -> m.ReplicaStatus:
        replica = self._applier.replicas.get(query.repository_id)
        if replica is None:
            return m.ReplicaStatus(None, None, None)
        network = replica.applied.network if replica.applied else None
        pool = self._disk_copy(network.pool_id) if network else None
        lender = self._applier.replicas.get(network.pool_id) if network else None
        damage = replica.trouble or (lender.trouble if lender else None)
        return m.ReplicaStatus(self._disk_copy(query.repository_id), pool, damage)

    async def manifest(self, request: m.ManifestRequest) -> m.Manifest:
        """ReplicateRepository's sending side."""
        record = self._applier.state.catalog.records.get(request.repository_id)
        if record is None or record.generation < request.generation:
            await self._group.read_barrier()
        if request.repository_id not in self._applier.state.catalog.records:
            raise NotFound(f"repository {request.repository_id} has been deleted")
        version = await self._applier.version(request.repository_id, _MANIFEST_PATIENCE)
        if version.record.generation < request.generation:
            raise ReplicaBehind(f"{self._node} is behind on {version.record.label}")
        return m.Manifest(version.record, await blocking(pack_refs, version.refs.under()))

    def summaries(self, repository_ids: Iterable[int]) -> m.Summaries:
        catalog = self._applier.state.catalog
        records = {n: catalog.records[n] for n in repository_ids if n in catalog.records}
        pools = {pool.id: pool for record in records.values() if (pool := catalog.pool_of(record))}
        return m.Summaries(tuple(map(m.Summary.of, (records | pools).values())))

    def _disk_copy(self, repository_id: int) -> m.DiskCopy | None:
        replica = self._applier.replicas.get(repository_id)
        if replica is None or (record := replica.applied) is None:
            return None
        digests = "".join(sorted(file.digest for file in record.files.values()))
        checksum = hashlib.sha256(record.checksum + record.head + digests.encode()).hexdigest()[:32]
        return m.DiskCopy(record.generation, checksum, str(replica.directory.path.relative_to(self._root)))


def _count_up(pool: Repository, members: Sequence[Repository]) -> m.Members:
    files = {file for record in (pool, *members) for file in record.files.values()}
    return m.Members(m.Summary.of(pool), tuple(map(m.Summary.of, members)), sum(file.size for file in files))
