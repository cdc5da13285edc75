"""What one storage set takes on a node's disk, and what sharing saves, kept up to date change by change."""

from collections import Counter
from collections.abc import Iterable

from millpond.cluster.rpc.messages import REPLICA_OVERHEAD
from millpond.cluster.state.records import File, LfsIndex
from millpond.cluster.state.repositories import Change, RepositoryTable


class Usage:
    """`used` counts each file once, however many records have it. `saved` is what sharing spares.

    `lfs_size` is the part of `used` that is in LFS objects.
    """

    def __init__(self) -> None:
        self.used = self.saved = 0
        self.lfs_size = self.lfs_objects = 0
        self._holders: Counter[str] = Counter()
        self._index_holders: Counter[LfsIndex] = Counter()
        self._saved_by_pool: dict[int, int] = {}

    def note(
        self, repositories: RepositoryTable, change: Change, added: Iterable[File], removed: Iterable[File]
    ) -> None:
        """The repository table must have the change already."""
        self.used += REPLICA_OVERHEAD * (bool(change.after) - bool(change.before))
        before, after = change.before, change.after
        for index in after.lfs_not_in(before) if after else ():
            self._count_index(index, 1)
        for index in before.lfs_not_in(after) if before else ():
            self._count_index(index, -1)
        for file in added:
            self._holders[file.digest] += 1
            self._count(file.size, is_shared=self._holders[file.digest] > 1)
        for file in removed:
            self._holders[file.digest] -= 1
            self._count(-file.size, is_shared=self._holders[file.digest] > 0)
            if not self._holders[file.digest]:
                del self._holders[file.digest]
        records = [record for record in (before, after) if record]
        pools = [record.network.pool_id for record in records if record.network]
        if records[0].is_pool:
            self._count_pool(repositories, change.repository_id)
        elif len(pools) != 2 or pools[0] != pools[1]:
            for pool_id in pools:
                self._count_pool(repositories, pool_id)

    def is_held(self, file: File) -> bool:
        return file.digest in self._holders

    def _count(self, size: int, *, is_shared: bool) -> None:
        if is_shared:
            self.saved += size
        else:
            self.used += size

    def _count_index(self, index: LfsIndex, sign: int) -> None:
        """An index stands for its objects. Those that two different indexes list are counted twice."""
        self._index_holders[index] += sign
        is_shared = self._index_holders[index] > max(sign, 0)
        self._count(sign * index.size, is_shared=is_shared)
        if not is_shared:
            self.lfs_size += sign * index.size
            self.lfs_objects += sign * index.objects
        if not self._index_holders[index]:
            del self._index_holders[index]

    def _count_pool(self, repositories: RepositoryTable, pool_id: int) -> None:
        self.saved -= self._saved_by_pool.pop(pool_id, 0)
        if members := repositories.pool_members.get(pool_id):
            pool = repositories.records[pool_id]
            self._saved_by_pool[pool_id] = (pool.size + pool.lfs_size) * (len(members) - 1)
            self.saved += self._saved_by_pool[pool_id]
