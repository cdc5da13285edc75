"""The rules that add LFS objects, merge their indexes and change locks. `pruning_rules` drops objects."""

from millpond.cluster.errors import TooLarge
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import joined_lfs
from millpond.cluster.state.rejections import lfs_over_quota
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless


def add(repositories: RepositoryTable, command: e.AddLfs) -> list[Change]:
    record = repositories.repository(command.repository_id)
    # A renewal needs its object to be there still, and an upload must not have been blocked.
    retry_unless(record.pruned_at == command.pruned_at)
    if not repositories.has_room(record, command.index.size):
        raise TooLarge(lfs_over_quota(record))
    return [Change.of(record, lfs=joined_lfs(record.lfs, [command.index]))]


def merge(repositories: RepositoryTable, command: e.MergeLfs) -> list[Change]:
    record = repositories.repository_or_pool(command.repository_id)
    retry_unless({each.file for each in record.lfs}.issuperset(command.replaced))
    kept = (each for each in record.lfs if each.file not in command.replaced)
    return [Change.of(record, lfs=joined_lfs([command.index], kept))]


def set_locks(repositories: RepositoryTable, command: e.SetLfsLocks) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(record.lfs_locks == command.before)
    return [Change.of(record, lfs_locks=command.after)]
