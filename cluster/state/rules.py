"""What each command does to the repository table. The rules change nothing: they return the changes.

A rule has two ways not to accept a command. `retry_unless` and `PreconditionFailed` leave it undecided, and
the leader checks the request again. A `MillpondError`, which is what the `require_*` functions raise, refuses
the request for good.

A private repository's packs may hold more than its refs reach, such as a secret that was force-pushed away.
So no rule lets a pack, or an LFS index, pass from a private repository to a public repository or pool.
"""

from typing import assert_never

from msgspec.structs import replace

from millpond.cluster.errors import TooLarge
from millpond.cluster.state import entries as e
from millpond.cluster.state import (
    event_rules,
    family_rules,
    import_rules,
    lfs_rules,
    network_rules,
    pack_rules,
    pruning_rules,
)
from millpond.cluster.state.moves import Moves
from millpond.cluster.state.records import Repository, joined_lfs
from millpond.cluster.state.rejections import over_quota
from millpond.cluster.state.repositories import (
    Change,
    PreconditionFailed,
    RepositoryTable,
    retry_unless,
)


def decide(repositories: RepositoryTable, moves: Moves, command: e.RepositoryCommand) -> list[Change]:
    """The changes, in order: a pool changes before the members that need it, and is deleted after them."""
    match command:
        case e.CreateRepository():
            return _create(repositories, command)
        case e.Push():
            return _push(repositories, command)
        case e.RefusePack():
            return []
        case e.ConfigureRepository():
            return _configure(repositories, command)
        case e.ResealPreReceive():
            return _reseal_pre_receive(repositories, command)
        case e.DeleteRepository():
            return _delete(repositories, command)
        case e.ForkRepository():
            return network_rules.fork(repositories, command)
        case e.InstallRepository():
            return import_rules.install(repositories, command)
        case e.CatchUp():
            return import_rules.catch_up(repositories, command)
        case e.FlushEvents():
            return event_rules.flush(repositories, command)
        case e.LoadBlobs():
            return import_rules.load_blobs(repositories, command)
        case e.ChangeOrigin():
            return import_rules.change_origin(repositories, command)
        case e.ChangeSyncSource():
            return import_rules.change_sync_source(repositories, command)
        case e.Hydrate():
            return import_rules.hydrate(repositories, command)
        case e.JoinNetwork():
            return network_rules.join(repositories, command)
        case e.LeaveNetwork():
            return network_rules.leave(repositories, command)
        case e.AddToPool():
            return network_rules.add_to_pool(repositories, command)
        case e.Repack():
            return pack_rules.repack(repositories, command)
        case e.Rewrite():
            record = repositories.repository(command.repository_id)
            return [pack_rules.rewritten(repositories, record, command.contents)]
        case e.RepackLayers():
            return family_rules.repack_layers(repositories, moves, command)
        case e.LeaveFamily():
            return family_rules.leave(repositories, command)
        case e.PrunePool():
            return pruning_rules.prune_pool(repositories, command)
        case e.Purge():
            return pruning_rules.purge(repositories, moves, command)
        case e.Unblock():
            return pruning_rules.unblock(repositories, moves, command)
        case e.AddLfs():
            return lfs_rules.add(repositories, command)
        case e.MergeLfs():
            return lfs_rules.merge(repositories, command)
        case e.PruneLfs():
            return pruning_rules.prune_lfs(repositories, command)
        case e.SetLfsLocks():
            return lfs_rules.set_locks(repositories, command)
        case _:
            assert_never(command)


def repositories_in(command: e.RepositoryCommand) -> tuple[int, ...]:
    """The ids of the repositories that the command names. A rule that finds others asks `moves` itself."""
    if isinstance(command, e.ForkRepository):
        return command.repository_id, command.parent_id
    if isinstance(command, e.InstallRepository) and command.pool_id is not None:
        return command.repository_id, command.pool_id
    if isinstance(command, e.JoinNetwork):
        return command.repository_id, command.member_id
    return (command.repository_id,)


def _create(repositories: RepositoryTable, command: e.CreateRepository) -> list[Change]:
    if command.repository_id in repositories.records:
        return []
    record = Repository(
        id=command.repository_id,
        path=command.path,
        object_format=command.object_format,
        visibility=command.visibility,
        head=command.head,
        accept_faults=command.accept_faults,
        awaited_head=command.head if command.awaits_head else None,
    )
    return [Change(None, record)]


def _push(repositories: RepositoryTable, command: e.Push) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(record.checksum == command.checksum_before)
    retry_unless((record.pruned_at, record.configured_at) == (command.pruned_at, command.configured_at))
    retry_unless(command.needs_pack is None or any(pack.name == command.needs_pack for pack in record.packs))
    if command.refs is None:
        return []
    size = (command.pack.data.size if command.pack else 0) + (command.lfs.size if command.lfs else 0)
    if not repositories.has_room(record, size):
        raise TooLarge(over_quota(record))
    return [
        Change.of(
            record,
            refs=command.refs,
            checksum=command.checksum,
            cruft_separated=False,
            head=command.head or record.head,
            packs=(*record.packs, command.pack) if command.pack else record.packs,
            lfs=joined_lfs(record.lfs, [command.lfs]) if command.lfs else record.lfs,
            network=repositories.latest_membership(record),
        )
    ]


def _configure(repositories: RepositoryTable, command: e.ConfigureRepository) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(command.checksum in (None, record.checksum))
    given = {"path": command.path, "head": command.head, "visibility": command.visibility}
    settings: dict[str, object] = {name: value for name, value in given.items() if value}
    if command.quota is not None:
        settings["quota"] = command.quota
    protection = {"refs": command.protected_refs, "read_only": command.read_only}
    settings["protection"] = replace(
        record.protection, **{k: v for k, v in protection.items() if v is not None}
    )
    if command.head:
        settings["awaited_head"] = command.head if command.awaits_head else None
    if command.accept_faults is not None:
        settings["accept_faults"] = command.accept_faults
    if command.accept_faults and record.origin:
        settings["accepts_promised_faults"] = True
    if isinstance(command, e.ConfigureWithLfs):
        settings["require_lfs_objects"] = command.require_lfs_objects
    if isinstance(command, e.ConfigureWithRules):
        retry_unless(record.configured_at == command.configured_at)
        settings["rules"] = command.rules.as_stored()
    settings |= import_rules.sync_settings(record, command)
    if replace(record, **settings) == record:
        return []
    settings["configured_at"] = record.generation + 1
    if (record.visibility, command.visibility) != ("private", "public"):
        return [Change.of(record, refs=None, **settings)]
    if command.contents is None or (record.lfs and command.contents.lfs is None):
        raise PreconditionFailed
    if network_rules.has_private_pool(repositories, record):
        return [
            pack_rules.rewritten(repositories, record, command.contents, **settings, network=None),
            *network_rules.delete_pool_if_last(repositories, record),
        ]
    return [pack_rules.rewritten(repositories, record, command.contents, **settings)]


def _reseal_pre_receive(repositories: RepositoryTable, command: e.ResealPreReceive) -> list[Change]:
    record = repositories.repository(command.repository_id)
    retry_unless(record.rules.pre_receive == command.before)
    resealed = replace(command.before, target=command.target)
    return [Change.of(record, rules=replace(record.rules, pre_receive=resealed))]


def _delete(repositories: RepositoryTable, command: e.DeleteRepository) -> list[Change]:
    if command.repository_id not in repositories.records:
        return []
    record = repositories.repository(command.repository_id)
    return [Change(record, None), *network_rules.delete_pool_if_last(repositories, record)]
