"""The repository table: the records of one storage set's repositories and pools, and changes to them."""

from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass
from typing import TypeVar

from msgspec.structs import replace

from millpond.cluster.errors import NotFound
from millpond.cluster.state.name_checksum import checksum_of_names, name_checksum
from millpond.cluster.state.records import File, Membership, Pack, PackKey, Repository, joined_lfs, union

K = TypeVar("K")

_FamilyPack = tuple[str, PackKey, bool]
"""A family, one of its packs, and whether the record has that pack as unreachable."""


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
    """A set's records, and some values that are derived from them.

    Only `commit` changes the table. Between entries, every member's pool is in the table and every pool has a
    member. `validate` lists all the invariants.
    """

    def __init__(self, records: Iterable[Repository] = ()) -> None:
        self.records = {record.id: record for record in records}
        self.pool_members: dict[int, set[int]] = {}
        """By pool id, the ids of the repositories in its network, of which there is at least one."""
        self.families: dict[str, set[int]] = {}
        """By family, the ids of its repositories in this set, of which there is at least one."""
        self._pack_users: dict[_FamilyPack, set[int]] = {}
        self.names_checksum = checksum_of_names(self.records.values())
        """The XOR of `name_checksum` over all records."""
        # Not by `commit`, which takes several times as long: a snapshot is restored on the event loop.
        for record in self.records.values():
            if record.network:
                self.pool_members.setdefault(record.network.pool_id, set()).add(record.id)
            if record.family:
                self.families.setdefault(record.family, set()).add(record.id)
                for key in _family_packs(record):
                    self._pack_users.setdefault(key, set()).add(record.id)

    def repository(self, repository_id: int) -> Repository:
        record = self.records.get(repository_id)
        if record is None or record.is_pool:
            raise NotFound(f"repository {repository_id} does not exist")
        return record

    def repository_or_pool(self, repository_id: int) -> Repository:
        return self.records.get(repository_id) or self.repository(repository_id)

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
        return record.quota - sum(each.size + each.lfs_size for each in counted) + sum(promisor_sizes)

    def has_room(self, record: Repository, size: int) -> bool:
        """What adds nothing fits, even in a repository that is past its quota."""
        return not size or (room := self.quota_left(record)) is None or size <= room

    def placement_group_of(self, repository_id: int) -> list[Repository]:
        """The records that must stay in one set: the pool and then every member, or a lone repository."""
        record = self.repository_or_pool(repository_id)
        pool = self.pool_of(record) or record
        return [pool, *(self.records[n] for n in sorted(self.pool_members.get(pool.id, ())))]

    def related_to(self, repository_ids: Iterable[int], families: Iterable[str] = ()) -> list[Repository]:
        """These records, and all that networks and families connect them to. Pools come first."""
        waiting = [*repository_ids, *(n for family in families for n in self.families.get(family, ()))]
        found: dict[int, Repository] = {}
        seen_families = set()
        while waiting:
            record = self.records.get(waiting.pop())
            if record is None or record.id in found:
                continue
            found[record.id] = record
            waiting += [record.network.pool_id] if record.network else self.pool_members.get(record.id, ())
            if record.family and record.family not in seen_families:
                seen_families.add(record.family)
                waiting += self.families[record.family]
        return sorted(found.values(), key=lambda record: (not record.is_pool, record.id))

    def users_of(self, record: Repository, key: PackKey, *, unreachable: bool = False) -> Set[int]:
        """The ids of the repositories in the record's family that have this pack, as unreachable or not."""
        return self._pack_users.get((record.family or "", key, unreachable), frozenset())

    def is_layer(self, record: Repository, pack: Pack) -> bool:
        """Whether a relative has this pack of the record's too."""
        return sum(len(self.users_of(record, pack.key, unreachable=each)) for each in (False, True)) > 1

    def has_layers(self, record: Repository) -> bool:
        return record.family is not None and any(self.is_layer(record, pack) for pack in record.packs)

    def latest_membership(self, record: Repository) -> Membership | None:
        """The membership at the pool's current generation, since new objects may refer to any in the pool."""
        pool = self.pool_of(record)
        return replace(record.network, pool_generation=pool.generation) if pool and record.network else None

    def commit(self, change: Change) -> None:
        before, after = change.before, change.after
        if not (before and after and (before.epoch, before.path) == (after.epoch, after.path)):
            self.names_checksum ^= name_checksum(before) ^ name_checksum(after)
        if (before and before.network) or (after and after.network):
            _reindex(self.pool_members, change, _pool_ids)
        if (before and before.family) or (after and after.family):
            _reindex(self.families, change, _family_names)
            _reindex(self._pack_users, change, _family_packs)
        if after is None:
            del self.records[change.repository_id]
        else:
            self.records[after.id] = after

    def validate(self) -> None:
        """Assert what must hold between any two entries."""
        rebuilt = RepositoryTable(self.records.values())
        assert vars(self) == vars(rebuilt)
        assert self.pool_members.keys() == {record.id for record in self.records.values() if record.is_pool}
        for record in self.records.values():
            assert len({pack.name for pack in record.packs}) == len(record.packs)
            assert sum(pack.bitmap is not None for pack in record.packs) <= (0 if record.network else 1)
            assert not (record.network and record.commit_graph)
            assert not (record.is_pool and record.family)
            assert record.blocked == union(record.blocked)
            assert record.lfs == joined_lfs(record.lfs)
            assert not (record.is_pool and record.lfs and record.visibility == "private")
            assert max(record.pruned_at, record.configured_at) <= record.generation
            assert record.origin or not (record.promisor_packs or record.accepts_promised_faults)
            assert not (record.origin and record.sync_source)
            assert record.origin or record.sync_source or not record.sync_interval
            if record.network:
                pool = self.records[record.network.pool_id]
                assert (pool.origin is None) == (record.origin is None)
                assert (pool.visibility, record.visibility) != ("private", "public")
                assert not record.is_pool
                assert pool.object_format == record.object_format
                assert pool.epoch == record.network.pool_epoch
                assert pool.generation >= record.network.pool_generation >= pool.pruned_at
                assert record.blocked == pool.blocked


def _pool_ids(record: Repository) -> set[int]:
    return {record.network.pool_id} if record.network else set()


def _family_names(record: Repository) -> set[str]:
    return {record.family} if record.family else set()


def _family_packs(record: Repository) -> set[_FamilyPack]:
    family = record.family
    return {(family, pack.key, pack.is_unreachable) for pack in record.packs} if family else set()


def _reindex(index: dict[K, set[int]], change: Change, keys_of: Callable[[Repository], set[K]]) -> None:
    """Keep the record's id under just the keys that it has now. A key with no id is left out."""
    before, after = (keys_of(each) if each else set() for each in (change.before, change.after))
    for key in before - after:
        index[key].remove(change.repository_id)
        if not index[key]:
            del index[key]
    for key in after - before:
        index.setdefault(key, set()).add(change.repository_id)
