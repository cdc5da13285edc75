"""What each command does to the catalog. These functions change nothing: they return the changes.

A private repository's packs may hold more than its refs reach, such as a secret that was force-pushed away.
So no rule ever lets a pack pass from a private repository to a public one, or to a pool.
"""

from collections.abc import Iterable
from typing import assert_never

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.catalog import Catalog, Change
from millpond.cluster.state.records import Membership, Pack, Repository


class Outdated(Exception):
    """What the command was checked against no longer holds. The leader must check it again."""


def decide(catalog: Catalog, command: e.Command) -> list[Change]:
    """A pool's change comes before those of the members that depend on it, and its removal after."""
    match command:
        case e.CreateRepository():
            return _create(catalog, command)
        case e.Push():
            return _push(catalog, command)
        case e.RefusePack():
            return []
        case e.ForkRepository():
            return _fork(catalog, command)
        case e.ConfigureRepository():
            return _configure(catalog, command)
        case e.DeleteRepository():
            return _delete(catalog, command)
        case _:
            assert_never(command)


def _require(condition: bool) -> None:
    if not condition:
        raise Outdated


def _distinct(packs: Iterable[Pack]) -> tuple[Pack, ...]:
    # Git names a pack by its content, so the same one can arrive twice.
    by_name: dict[str, Pack] = {}
    for pack in packs:
        by_name.setdefault(pack.name, pack)
    return tuple(by_name.values())


def _with_latest_pool(catalog: Catalog, record: Repository) -> Membership | None:
    """New objects and refs may lean on anything that the pool holds by now."""
    if record.network is None:
        return None
    return replace(record.network, pool_generation=catalog.records[record.network.pool_id].generation)


def _create(catalog: Catalog, command: e.CreateRepository) -> list[Change]:
    if command.repository_id in catalog.records:
        return []
    record = Repository(
        command.repository_id, command.path, command.object_format, command.visibility, command.head
    )
    return [Change(None, record)]


def _push(catalog: Catalog, command: e.Push) -> list[Change]:
    record = catalog.repository(command.repository_id)
    _require(record.checksum == command.checksum_before)
    _require((record.pruned_at, record.configured_at) == (command.pruned_at, command.configured_at))
    if command.refs is None:
        return []
    return [
        Change.of(
            record,
            refs=command.refs,
            checksum=command.checksum,
            head=command.head or record.head,
            packs=_distinct((*record.packs, command.pack)) if command.pack else record.packs,
            network=_with_latest_pool(catalog, record),
        )
    ]


def _fork(catalog: Catalog, command: e.ForkRepository) -> list[Change]:
    if command.repository_id in catalog.records:
        return []
    parent = catalog.repository(command.parent_id)
    _require((parent.pruned_at, parent.configured_at) == (command.pruned_at, command.configured_at))
    _require(
        (command.packs is not None) == ((parent.visibility, command.visibility) == ("private", "public"))
    )

    changes = []
    packs = parent.packs if command.packs is None else _distinct(command.packs)
    network = _with_latest_pool(catalog, parent)
    if network is None and parent.visibility == "public":
        pool = Repository(
            command.spare_pool_id, None, parent.object_format, "public", parent.head, packs=packs
        )
        packs, network = (), Membership(pool.id, "read-write", pool.generation)
        changes += [Change(None, pool), Change.of(parent, packs=(), network=network)]
    fork = Repository(
        command.repository_id,
        command.path,
        parent.object_format,
        command.visibility,
        command.head,
        packs=packs,
        checksum=command.checksum,
        network=replace(network, role="read-only") if network else None,
    )
    return [*changes, Change(None, fork, command.refs)]


def _configure(catalog: Catalog, command: e.ConfigureRepository) -> list[Change]:
    record = catalog.repository(command.repository_id)
    _require(command.checksum in (None, record.checksum))
    wanted = replace(
        record,
        path=command.path or record.path,
        head=command.head or record.head,
        visibility=command.visibility or record.visibility,
    )
    if wanted == record:
        return []
    generation = record.generation + 1
    if (record.visibility, wanted.visibility) == ("private", "public"):
        publication = command.publication
        if publication is None or command.checksum is None or publication.pruned_at != record.pruned_at:
            raise Outdated
        network = _with_latest_pool(catalog, record)
        wanted = replace(wanted, packs=_distinct(publication.packs), pruned_at=generation, network=network)
    return [Change(record, replace(wanted, generation=generation, configured_at=generation))]


def _delete(catalog: Catalog, command: e.DeleteRepository) -> list[Change]:
    if command.repository_id not in catalog.records:
        return []
    record = catalog.repository(command.repository_id)
    pool = catalog.pool_of(record)
    if pool and catalog.members[pool.id] == {record.id}:
        return [Change(record, None), Change(pool, None)]
    return [Change(record, None)]
