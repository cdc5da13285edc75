"""What each command does to the catalog. These functions change nothing: they return the changes.

A private repository's packs may hold more than its refs reach, such as a secret that was force-pushed away.
So no rule ever lets a pack pass from a private repository to a public one, or to a pool.
"""

from typing import assert_never

from msgspec.structs import replace

from millpond.cluster.config import in_units
from millpond.cluster.errors import TooLarge
from millpond.cluster.state import entries as e
from millpond.cluster.state import feed_rules, import_rules, network_rules, pack_rules
from millpond.cluster.state.catalog import Catalog, Change, Outdated, require
from millpond.cluster.state.reasons import OVER_QUOTA
from millpond.cluster.state.records import Repository


def decide(catalog: Catalog, command: e.RepositoryCommand) -> list[Change]:
    """A pool's change comes before those of the members that depend on it, and its removal after."""
    match command:
        case e.CreateRepository():
            return _create(catalog, command)
        case e.Push():
            return _push(catalog, command)
        case e.RefusePack():
            return []
        case e.ConfigureRepository():
            return _configure(catalog, command)
        case e.DeleteRepository():
            return _delete(catalog, command)
        case e.ForkRepository():
            return network_rules.fork(catalog, command)
        case e.InstallRepository():
            return import_rules.install(catalog, command)
        case e.CatchUp():
            return import_rules.catch_up(catalog, command)
        case e.BindEvents():
            return feed_rules.bind(catalog, command)
        case e.LoadBlobs():
            return import_rules.load(catalog, command)
        case e.ChangeOrigin():
            return import_rules.change_origin(catalog, command)
        case e.Hydrate():
            return import_rules.hydrate(catalog, command)
        case e.JoinNetwork():
            return network_rules.join(catalog, command)
        case e.LeaveNetwork():
            return network_rules.leave(catalog, command)
        case e.FeedPool():
            return network_rules.feed(catalog, command)
        case e.Repack():
            return pack_rules.repack(catalog, command)
        case e.Rewrite():
            return [
                pack_rules.rewritten(catalog, catalog.repository(command.repository_id), command.contents)
            ]
        case _:
            assert_never(command)


def concerns(command: e.RepositoryCommand) -> tuple[int, ...]:
    """The repositories that it reads or changes, beside their pools."""
    if isinstance(command, e.ForkRepository):
        return command.repository_id, command.parent_id
    if isinstance(command, e.InstallRepository) and command.pool_id is not None:
        return command.repository_id, command.pool_id
    if isinstance(command, e.JoinNetwork):
        return command.repository_id, command.member_id
    return (command.repository_id,)


def over_quota(record: Repository) -> str:
    return f"{OVER_QUOTA}{record.path} past its quota of {in_units(record.quota)}"


def _create(catalog: Catalog, command: e.CreateRepository) -> list[Change]:
    if command.repository_id in catalog.records:
        return []
    record = Repository(
        command.repository_id, command.path, command.object_format, command.visibility, command.head
    )
    return [Change(None, record)]


def _push(catalog: Catalog, command: e.Push) -> list[Change]:
    record = catalog.repository(command.repository_id)
    require(record.checksum == command.checksum_before)
    require((record.pruned_at, record.configured_at) == (command.pruned_at, command.configured_at))
    require(command.needs_pack is None or any(pack.name == command.needs_pack for pack in record.packs))
    if command.refs is None:
        return []
    if command.pack and (room := catalog.room_in(record)) is not None and command.pack.data.size > room:
        raise TooLarge(over_quota(record))
    return [
        Change.of(
            record,
            refs=command.refs,
            checksum=command.checksum,
            sorted_out=False,
            head=command.head or record.head,
            packs=(*record.packs, command.pack) if command.pack else record.packs,
            network=catalog.latest_membership(record),
        )
    ]


def _configure(catalog: Catalog, command: e.ConfigureRepository) -> list[Change]:
    record = catalog.repository(command.repository_id)
    require(command.checksum in (None, record.checksum))
    given = {"path": command.path, "head": command.head, "visibility": command.visibility}
    settings: dict[str, object] = {name: value for name, value in given.items() if value}
    if command.quota is not None:
        settings["quota"] = command.quota
    protection = {"refs": command.protected_refs, "read_only": command.read_only}
    settings["protection"] = replace(
        record.protection, **{k: v for k, v in protection.items() if v is not None}
    )
    if replace(record, **settings) == record:
        return []
    settings["configured_at"] = record.generation + 1
    if (record.visibility, command.visibility) != ("private", "public"):
        return [Change.of(record, refs=None, **settings)]
    if command.contents is None:
        raise Outdated
    if network_rules.has_private_pool(catalog, record):
        return [
            pack_rules.rewritten(catalog, record, command.contents, **settings, network=None),
            *network_rules.without(catalog, record),
        ]
    return [pack_rules.rewritten(catalog, record, command.contents, **settings)]


def _delete(catalog: Catalog, command: e.DeleteRepository) -> list[Change]:
    if command.repository_id not in catalog.records:
        return []
    record = catalog.repository(command.repository_id)
    return [Change(record, None), *network_rules.without(catalog, record)]
