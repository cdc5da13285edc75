"""The rules that drop objects from several records at once: pruning a pool or LFS objects, and purging.

The leader decides what may go by looking at every record concerned. So the entry is accepted only if none of
them has changed, gone or been added. It raises `pruned_at` in all of them, so that whatever was checked
against the objects as they were is checked again.
"""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.state import entries as e
from millpond.cluster.state import pack_rules
from millpond.cluster.state.moves import Moves
from millpond.cluster.state.records import Repository, joined_lfs, union
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless

MAX_BLOCKED = 10_000
"""For one repository. Each record has its own list."""


def prune_pool(repositories: RepositoryTable, command: e.PrunePool) -> list[Change]:
    pool = repositories.pool(command.repository_id)
    _, *members = repositories.placement_group_of(pool.id)
    _retry_unless_at(members, command.generations)
    return [
        pack_rules.rewritten(repositories, pool, command.contents),
        *(_pruned(repositories, each) for each in members),
    ]


def prune_lfs(repositories: RepositoryTable, command: e.PruneLfs) -> list[Change]:
    subject = repositories.repository_or_pool(command.repository_id)
    members = repositories.placement_group_of(subject.id)[1:] if subject.is_pool else []
    _retry_unless_at([subject, *members], command.generations)
    # A member drops the objects that its pool has, too.
    network = repositories.latest_membership(subject)
    return [
        Change.of(subject, lfs=command.lfs, pruned_at=subject.generation + 1, network=network),
        *(_pruned(repositories, each) for each in members),
    ]


def purge(repositories: RepositoryTable, moves: Moves, command: e.Purge) -> list[Change]:
    records = _still_here(moves, repositories.related_to(command.generations))
    _retry_unless_at(records, command.generations)
    replacements = {key: each for each in command.replacements for key in each.old}
    lfs_replacements = dict(command.lfs)
    changes = []
    for record in records:
        blocked = union(record.blocked, command.objects)
        if len(blocked) > MAX_BLOCKED:
            raise Conflict(
                f"{record.label} would have over {MAX_BLOCKED:,} blocked objects; lift some blocks first"
            )
        after = replace(record, commit_graph=None) if record.commit_graph in command.stale_graphs else record
        for pack in record.packs:
            if pack.key in replacements:
                after = pack_rules.with_replacement(after, replacements[pack.key])
        lfs = joined_lfs(filter(None, (lfs_replacements.get(each.file, each) for each in record.lfs)))
        changes.append(
            _pruned(
                repositories,
                record,
                packs=after.packs,
                commit_graph=after.commit_graph,
                blocked=blocked,
                lfs=lfs,
            )
        )
    return changes


def unblock(repositories: RepositoryTable, moves: Moves, command: e.Unblock) -> list[Change]:
    records = (record for record in repositories.records.values() if command.object in record.blocked)
    return [
        Change.of(record, blocked=tuple(oid for oid in record.blocked if oid != command.object))
        for record in _still_here(moves, sorted(records, key=lambda record: (not record.is_pool, record.id)))
    ]


def _still_here(moves: Moves, records: Sequence[Repository]) -> list[Repository]:
    """Without the old copies of those that were handed to another set. None of the rest may be frozen."""
    here = [record for record in records if not moves.has_left(record.id)]
    retry_unless(not any(moves.departure_of(record.id) for record in here))
    return here


def _retry_unless_at(records: Sequence[Repository], generations: Mapping[int, int]) -> None:
    retry_unless({record.id: record.generation for record in records} == generations)


def _pruned(repositories: RepositoryTable, record: Repository, **fields: object) -> Change:
    """A member needs its pool as the same entry leaves it."""
    pool = repositories.pool_of(record)
    network = (
        replace(record.network, pool_generation=pool.generation + 1) if pool and record.network else None
    )
    return Change.of(record, refs=None, pruned_at=record.generation + 1, network=network, **fields)
