"""What one storage set takes on a node's disk, and what sharing saves, kept up to date change by change."""

from collections import Counter
from collections.abc import Iterable

from millpond.cluster.rpc.messages import REPLICA_OVERHEAD
from millpond.cluster.state.records import File, LfsIndex
from millpond.cluster.state.repositories import Change, RepositoryTable


class Usage:
    """`used` counts each file once, however many records have it. `saved` is what sharing spares."""

    def __init__(self) -> None:
        self.used = self.saved = 0
        self._holders: Counter[str] = Counter()
        self._saved_by_pool: dict[int, int] = {}

    def note(
        self, repositories: RepositoryTable, change: Change, added: Iterable[File], removed: Iterable[File]
    ) -> None:
        """The repository table must have the change already."""
        self.used += REPLICA_OVERHEAD * (bool(change.after) - bool(change.before))
        before, after = change.before, change.after
        # An index stands for its objects. Those that two different indexes list are counted twice.
        added = [*added, *map(_objects_of, after.lfs_not_in(before) if after else ())]
        removed = [*removed, *map(_objects_of, before.lfs_not_in(after) if before else ())]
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

    def _count(self, size: int, *, is_shared: bool) -> None:
        if is_shared:
            self.saved += size
        else:
            self.used += size

    def _count_pool(self, repositories: RepositoryTable, pool_id: int) -> None:
        self.saved -= self._saved_by_pool.pop(pool_id, 0)
        if members := repositories.pool_members.get(pool_id):
            pool = repositories.records[pool_id]
            self._saved_by_pool[pool_id] = (pool.size + pool.lfs_size) * (len(members) - 1)
            self.saved += self._saved_by_pool[pool_id]


def _objects_of(index: LfsIndex) -> File:
    return File(f"{index.file.digest} {index.size}", index.size)
