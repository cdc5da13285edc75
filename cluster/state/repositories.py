"""The repository table: the records of one storage set's repositories and pools, and changes to them."""

from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from millpond.cluster.errors import NotFound
from millpond.cluster.state.name_checksum import name_checksum
from millpond.cluster.state.records import File, Membership, Repository


@dataclass(frozen=True)
class Change:
    """One record's transition. `before` is None for a new record, and `after` is None for a deleted one."""

    before: Repository | None
    after: Repository | None
    refs: File | None = None
    """The ref transaction that leads from `before` to `after`."""

    @classmethod
    def of(cls, before: Repository, *, refs: File | None = None, **fields: object) -> "Change":
        """The change to the next generation, with these fields replaced."""
        after = replace(before, generation=before.generation + 1, **fields)
        return cls(before, after.normalized(), refs)

    @property
    def repository_id(self) -> int:
        record = self.after or self.before
        assert record is not None
        return record.id


class PreconditionFailed(Exception):
    """Something that the leader's check relied on has changed. It must check the request again."""


def retry_unless(condition: object) -> None:
    """Leave the command undecided if the condition is false, so that the leader checks the request again.

    This is no refusal. The rules refuse a request for good by raising a `MillpondError`, as `require_*` do.
    """
    if not condition:
        raise PreconditionFailed


class RepositoryTable:
    """A set's records, and two values that are derived from them.

    Only `commit` changes the table. Between entries, every member's pool is in the table and every pool has a
    member. `validate` lists all the invariants.
    """

    def __init__(self, records: Iterable[Repository] = ()) -> None:
        self.records: dict[int, Repository] = {}
        self.pool_members: dict[int, set[int]] = {}
        """By pool id, the ids of the repositories in its network, of which there is at least one."""
        self.names_checksum = 0
        """The XOR of `name_checksum` over all records."""
        for record in records:
            self.commit(Change(None, record))

    def repository(self, repository_id: int) -> Repository:
        record = self.records.get(repository_id)
        if record is None or record.is_pool:
            raise NotFound(f"repository {repository_id} does not exist")
        return record

    def pool(self, pool_id: int) -> Repository:
        record = self.records.get(pool_id)
        if record is None or not record.is_pool:
            raise NotFound(f"network {pool_id} does not exist")
        return record

    def pool_of(self, record: Repository) -> Repository | None:
        return self.records[record.network.pool_id] if record.network else None

    def quota_left(self, record: Repository) -> int | None:
        """The bytes that the repository may still add, or None if it has no quota.

        A pool counts against each member that contributes to it, or contributing would get around the quota.
        """
        if not record.quota:
            return None
        pool = self.pool_of(record) if record.contributes_to_pool else None
        counted = [record, *([pool] if pool else [])]
        # Promisor packs do not count: any reader can cause blobs to be loaded, which must not block pushes.
        promisor_sizes = (
            file.size for each in counted for pack in each.promisor_packs for file in pack.files.values()
        )
        return record.quota - sum(each.size for each in counted) + sum(promisor_sizes)

    def placement_group_of(self, repository_id: int) -> list[Repository]:
        """The records that must stay in one set: the pool and then every member, or a lone repository."""
        record = self.records.get(repository_id) or self.repository(repository_id)
        pool = self.pool_of(record) or record
        return [pool, *(self.records[n] for n in sorted(self.pool_members.get(pool.id, ())))]

    def latest_membership(self, record: Repository) -> Membership | None:
        """The membership at the pool's current generation, since new objects may refer to any in the pool."""
        pool = self.pool_of(record)
        return replace(record.network, pool_generation=pool.generation) if pool and record.network else None

    def commit(self, change: Change) -> None:
        before, after = change.before, change.after
        if not (before and after and (before.epoch, before.path) == (after.epoch, after.path)):
            self.names_checksum ^= name_checksum(before) ^ name_checksum(after)
        if before and before.network:
            members = self.pool_members[before.network.pool_id]
            members.remove(before.id)
            if not members:
                del self.pool_members[before.network.pool_id]
        if after is None:
            del self.records[change.repository_id]
            return
        self.records[after.id] = after
        if after.network:
            self.pool_members.setdefault(after.network.pool_id, set()).add(after.id)

    def validate(self) -> None:
        """Assert what must hold between any two entries."""
        rebuilt = RepositoryTable(self.records.values())
        assert (self.pool_members, self.names_checksum) == (rebuilt.pool_members, rebuilt.names_checksum)
        assert self.pool_members.keys() == {record.id for record in self.records.values() if record.is_pool}
        for record in self.records.values():
            assert len({pack.name for pack in record.packs}) == len(record.packs)
            assert sum(pack.bitmap is not None for pack in record.packs) <= (0 if record.network else 1)
            assert not (record.network and record.commit_graph)
            assert not (record.is_pool and record.pruned_at)
            assert max(record.pruned_at, record.configured_at) <= record.generation
            assert record.origin or not record.promisor_packs
            if record.network:
                pool = self.records[record.network.pool_id]
                assert (pool.origin is None) == (record.origin is None)
                assert (pool.visibility, record.visibility) != ("private", "public")
                assert not record.is_pool
                assert pool.object_format == record.object_format
                assert pool.epoch == record.network.pool_epoch
                assert pool.generation >= record.network.pool_generation
