"""The rules for networks. Only `_found` and `feed` put packs in a pool, and only a public repository's.

`install` brings in a pool whole, and never adds to one.
"""

from typing import NamedTuple

from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.state import entries as e
from millpond.cluster.state import pack_rules
from millpond.cluster.state.catalog import Catalog, Change, require
from millpond.cluster.state.records import Membership, ObjectFormat, Pack, Repository, Visibility


def fork(catalog: Catalog, command: e.ForkRepository) -> list[Change]:
    if command.repository_id in catalog.records:
        return []
    parent = catalog.repository(command.parent_id)
    require((parent.pruned_at, parent.configured_at) == (command.pruned_at, command.configured_at))
    require((command.packs is not None) == ((parent.visibility, command.visibility) == ("private", "public")))

    changes: list[Change] = []
    network = catalog.latest_membership(parent)
    packs, commit_graph = (
        (parent.packs, parent.commit_graph) if command.packs is None else (command.packs, None)
    )
    if network is None and parent.visibility == "public":
        network, changes = _found(parent, command.spare_pool_id)
        packs = ()
    child = Repository(
        command.repository_id,
        command.path,
        parent.object_format,
        command.visibility,
        command.head,
        packs=packs,
        checksum=command.checksum,
        network=replace(network, role="read-only") if network else None,
        commit_graph=commit_graph,
    )
    return [*changes, Change(None, child.normalized(), command.refs)]


def install(catalog: Catalog, command: e.InstallRepository) -> list[Change]:
    if command.repository_id in catalog.records:
        return []
    changes: list[Change] = []
    network = None
    if command.pool_id is not None:
        if command.pool is None:
            pool = catalog.pool(command.pool_id)
        elif command.pool_id in catalog.records:
            raise Conflict(f"network {command.pool_id} exists already")
        else:
            pool = Repository(
                command.pool_id,
                None,
                command.object_format,
                "public",
                command.head,
                packs=command.pool.packs,
                commit_graph=command.pool.commit_graph,
            ).normalized()
            changes.append(Change(None, pool))
        if pool.object_format != command.object_format:
            raise Conflict(f"the network uses {pool.object_format}, and not {command.object_format}")
        network = Membership(pool.id, command.role, pool.generation, pool.epoch)
    record = Repository(
        command.repository_id,
        command.path,
        command.object_format,
        command.visibility,
        command.head,
        packs=command.objects.packs,
        checksum=command.checksum,
        network=network,
        commit_graph=command.objects.commit_graph,
        quota=command.quota,
    )
    return [*changes, Change(None, record.normalized(), command.refs)]


class Standing(NamedTuple):
    """What decides whether one repository can join another."""

    path: str | None
    object_format: ObjectFormat
    visibility: Visibility
    pool_id: int | None


def require_joinable(joiner: Standing, member: Standing) -> None:
    if joiner.object_format != member.object_format:
        formats = f"{joiner.path} uses {joiner.object_format} and {member.path} uses {member.object_format}"
        raise Conflict(f"{formats}, so they cannot share objects")
    if joiner.pool_id not in (None, member.pool_id):
        raise Conflict(f"{joiner.path} is in another network; it must leave that one first")
    if member.pool_id is None and (member == joiner or member.visibility != "public"):
        raise Conflict(f"{member.path} is in no network, and only another, public repository can start one")


def join(catalog: Catalog, command: e.JoinNetwork) -> list[Change]:
    joiner, member = catalog.repository(command.repository_id), catalog.repository(command.member_id)
    require_joinable(
        *(
            Standing(r.path, r.object_format, r.visibility, r.network.pool_id if r.network else None)
            for r in (joiner, member)
        )
    )
    if joiner.network and joiner.network.role == command.role:
        return []
    changes: list[Change] = []
    if (network := catalog.latest_membership(member)) is None:
        network, changes = _found(member, command.spare_pool_id)
    return [*changes, Change.of(joiner, network=replace(network, role=command.role))]


def leave(catalog: Catalog, command: e.LeaveNetwork) -> list[Change]:
    record = catalog.repository(command.repository_id)
    return [pack_rules.rewritten(catalog, record, command.contents, network=None), *without(catalog, record)]


def feed(catalog: Catalog, command: e.FeedPool) -> list[Change]:
    """All of the member's packs go, since any fewer might leave the pool with a dangling link."""
    member = catalog.repository(command.repository_id)
    pool = catalog.pool_of(member)
    require(member.feeds_pool and member.packs)
    assert pool is not None
    fed = Change.of(pool, packs=(*pool.packs, *map(_as_added, member.packs)))
    return [
        fed,
        Change.of(
            member, packs=(), network=Membership(pool.id, "read-write", pool.generation + 1, pool.epoch)
        ),
    ]


def without(catalog: Catalog, departing: Repository) -> list[Change]:
    """A pool goes with its last member."""
    pool = catalog.pool_of(departing)
    return [Change(pool, None)] if pool and catalog.members[pool.id] == {departing.id} else []


def _found(upstream: Repository, pool_id: int) -> tuple[Membership, list[Change]]:
    assert upstream.visibility == "public"
    # A base pack keeps its bitmap, so the first clone of a fork is as quick as one of its parent.
    packs = tuple(pack if pack.bitmap else _as_added(pack) for pack in upstream.packs)
    pool = Repository(
        pool_id,
        None,
        upstream.object_format,
        "public",
        upstream.head,
        epoch=upstream.epoch,
        packs=packs,
        commit_graph=upstream.commit_graph,
    )
    network = Membership(pool.id, "read-write", pool.generation, pool.epoch)
    return network, [Change(None, pool), Change.of(upstream, packs=(), network=network)]


def _as_added(pack: Pack) -> Pack:
    """Nothing in a pool expires."""
    return replace(pack, bitmap=None, mtimes=None, kind="added")
