"""The rules for what comes from outside the cluster: imports, restores, and partial repositories."""

from collections.abc import Sequence

from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.state import entries as e
from millpond.cluster.state import network_rules, pack_rules
from millpond.cluster.state.records import Membership, Origin, Pack, Repository, Visibility, joined_lfs, union
from millpond.cluster.state.repositories import (
    Change,
    PreconditionFailed,
    RepositoryTable,
    retry_unless,
)


def install(repositories: RepositoryTable, command: e.InstallRepository) -> list[Change]:
    if command.repository_id in repositories.records:
        return []
    pool, changes = _pool_for(repositories, command)
    record = Repository(
        id=command.repository_id,
        path=command.path,
        object_format=command.object_format,
        visibility=command.visibility,
        head=command.head,
        packs=command.objects.packs,
        checksum=command.checksum,
        network=Membership(pool.id, command.role, pool.generation, pool.epoch) if pool else None,
        commit_graph=command.objects.commit_graph,
        quota=command.quota,
        origin=command.origin,
        tracking=command.objects.tracking,
        protection=command.protection,
        family=command.family,
        blocked=union(command.blocked, pool.blocked if pool else ()),
        accept_faults=command.accept_faults,
        accepts_promised_faults=command.accepts_promised_faults,
        awaited_head=command.awaited_head,
        sync_interval=command.sync_interval,
        sync_source=command.sync_source,
        lfs=joined_lfs(command.objects.lfs),
        require_lfs_objects=command.require_lfs_objects,
        rules=command.rules,
    )
    _require_one_source(record)
    if pool:
        _require_compatible(record, pool)
    return [*changes, Change(None, record.normalized(), command.refs)]


def _pool_for(
    repositories: RepositoryTable, command: e.InstallRepository
) -> tuple[Repository | None, list[Change]]:
    """The pool that the new repository joins, if any, and the change that creates or grows it."""
    if command.pool_id is None:
        return None, []
    if command.pool is None:
        pool = repositories.pool(command.pool_id)
        retry_unless(pool.pruned_at == command.pool_pruned_at)
        return _grown(pool, command.pool_growth, command.pool_visibility)
    if command.pool_id in repositories.records:
        raise Conflict(f"network {command.pool_id} exists already")
    if command.pool.lfs and command.pool_visibility == "private":
        raise Conflict("a private pool has no LFS objects; each member lists its own")
    pool = Repository(
        id=command.pool_id,
        path=None,
        object_format=command.object_format,
        visibility=command.pool_visibility,
        head=command.head,
        packs=command.pool.packs,
        commit_graph=command.pool.commit_graph,
        origin=command.origin,
        blocked=union(command.blocked),
        lfs=joined_lfs(command.pool.lfs),
    ).normalized()
    return pool, [Change(None, pool)]


def _require_compatible(record: Repository, pool: Repository) -> None:
    if pool.object_format != record.object_format:
        raise Conflict(f"the network uses {pool.object_format}, and not {record.object_format}")
    if (pool.origin and pool.origin.filter) != (record.origin and record.origin.filter):
        raise Conflict(f"{record.path} and its network must be partial alike, or not at all")
    network_rules.require_may_borrow(record, pool)
    network_rules.require_blocked_in(record.label, record.blocked, pool)


def _grown(
    pool: Repository, packs: Sequence[Pack], visibility: Visibility
) -> tuple[Repository, list[Change]]:
    """The pool with an import's packs added, and the change that adds them."""
    if not packs:
        return pool, []
    if (visibility, pool.visibility) == ("private", "public"):
        raise Conflict("the network's pool is public, so it cannot take private objects")
    change = Change.of(pool, packs=(*pool.packs, *map(Pack.as_added, packs)))
    assert change.after is not None
    return change.after, [change]


def catch_up(repositories: RepositoryTable, command: e.CatchUp) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(record.checksum == command.checksum_before)
    retry_unless((record.pruned_at, record.configured_at) == (command.pruned_at, command.configured_at))
    changes: list[Change] = []
    network = None
    if (pool := repositories.pool_of(record)) and record.network:
        pool, changes = _grown(pool, command.pool_growth, command.pool_visibility)
        network = replace(record.network, pool_generation=pool.generation)
    elif command.pool_growth:
        raise PreconditionFailed
    change = Change.of(
        record,
        refs=command.refs,
        checksum=command.checksum,
        cruft_separated=False,
        head=command.head,
        packs=(*record.packs, *map(Pack.as_added, command.packs)),
        network=network,
        tracking=command.tracking,
        lfs=joined_lfs(record.lfs, command.lfs),
    )
    return [*changes, change]


def load_blobs(repositories: RepositoryTable, command: e.LoadBlobs) -> list[Change]:
    record = repositories.records.get(command.repository_id)
    # Turning public withdraws the promises that no ref reaches, and those may be secrets.
    if record is None or record.origin is None or record.pruned_at != command.pruned_at:
        raise PreconditionFailed
    return [Change.of(record, packs=(*record.packs, *command.packs))]


def change_origin(repositories: RepositoryTable, command: e.ChangeOrigin) -> list[Change]:
    subject = repositories.repository(command.repository_id)
    group = repositories.placement_group_of(command.repository_id)
    retry_unless(subject.origin == command.before)
    owners = (each for each in group if not each.is_pool and each.origin and not each.origin.inherited)
    if command.url != command.before.url and command.before.inherited and next(owners, None):
        raise Conflict(
            f"{subject.path} has the origin of its network; to sync from another, leave that first"
        )
    return [
        Change.of(record, origin=replace(record.origin, url=command.url, credentials=command.credentials))
        for record in group
        if record.origin
    ]


def change_sync_source(repositories: RepositoryTable, command: e.ChangeSyncSource) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(record.sync_source == command.before)
    return [Change.of(record, sync_source=command.source)]


def sync_settings(record: Repository, command: e.ConfigureRepository) -> dict[str, object]:
    """The record's `sync_interval` and `sync_source` after this change of settings."""
    source = None if command.forgets_sync_source else command.sync_source or record.sync_source
    interval = record.sync_interval if command.sync_interval is None else command.sync_interval
    _require_one_source(replace(record, sync_interval=interval, sync_source=source))
    return {"sync_interval": interval, "sync_source": source}


def _require_one_source(record: Repository) -> None:
    if record.origin and record.sync_source:
        raise Conflict(
            f"{record.path} is partial, so it syncs from its origin; change that with `repo sync --from URL`"
        )
    if record.sync_interval and not (record.origin or record.sync_source):
        raise Conflict(
            f"{record.path} would have a sync_interval and no URL to sync from; give sync_url (--sync-url)"
        )


def hydrate(repositories: RepositoryTable, command: e.Hydrate) -> list[Change]:
    record = repositories.repository(command.repository_id)
    # A mirror goes on following its origin.
    source = (
        Origin(record.origin.url, credentials=record.origin.credentials)
        if record.origin and record.sync_interval
        else None
    )
    fields = {"network": None, "origin": None, "accepts_promised_faults": False, "sync_source": source}
    return [
        pack_rules.rewritten(repositories, record, command.contents, **fields),
        *network_rules.delete_pool_if_last(repositories, record),
    ]
