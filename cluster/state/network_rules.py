"""The rules for fork networks: fork, join, leave, and contributing to a pool.

Only `_create_pool` and `add_to_pool` move a member's packs into a pool, and only those of a public member.
A pool also gets packs from rules in other files:

    import_rules._pool_for     a new pool from an import or a restore, with the visibility of its packs
    import_rules._grown        more packs from an import; a public pool refuses private ones
    import_rules.load_blobs    blobs that the pool's own promisor packs promised
    pack_rules, family_rules   the pool's own objects, packed again
    pruning_rules              the same, less some that are dropped

A move copies a pool unchanged. LFS indexes go wherever packs go, except that an import adds none to a pool.
"""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.state import entries as e
from millpond.cluster.state import pack_rules
from millpond.cluster.state.records import (
    Membership,
    ObjectFormat,
    Pack,
    Repository,
    Visibility,
    joined_lfs,
    union,
)
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless


def fork(repositories: RepositoryTable, command: e.ForkRepository) -> list[Change]:
    if command.repository_id in repositories.records:
        return []
    parent = repositories.repository(command.parent_id)
    retry_unless((parent.pruned_at, parent.configured_at) == (command.pruned_at, command.configured_at))
    needs_own_packs = (parent.visibility, command.visibility) == ("private", "public")
    retry_unless((command.packs is not None) == needs_own_packs)

    changes: list[Change] = []
    network = repositories.latest_membership(parent)
    packs, commit_graph = (
        (parent.packs, parent.commit_graph) if command.packs is None else (command.packs, None)
    )
    lfs = parent.lfs if command.packs is None else command.lfs
    if command.visibility == "public" and has_private_pool(repositories, parent):
        network = None
    if network is None and parent.visibility == "public":
        network, changes = _create_pool(parent, command.spare_pool_id)
        packs, lfs = (), ()
    family = None
    # A fork that borrows everything from a pool needs no family: the network relates it to its parent.
    if command.packs is None and (packs or lfs or network is None):
        family = parent.family or command.spare_family
        if family != parent.family:
            changes = [Change.of(parent, family=family)]
    child = Repository(
        id=command.repository_id,
        path=command.path,
        object_format=parent.object_format,
        visibility=command.visibility,
        head=command.head,
        packs=packs,
        checksum=command.checksum,
        network=replace(network, role="read-only") if network else None,
        commit_graph=commit_graph,
        origin=replace(parent.origin, inherited=True) if parent.origin else None,
        tracking=parent.tracking if parent.origin else None,
        family=family,
        blocked=parent.blocked,
        accepts_promised_faults=parent.accepts_promised_faults,
        lfs=lfs,
    )
    return [*changes, Change(None, child.normalized(), command.refs)]


def has_private_pool(repositories: RepositoryTable, record: Repository) -> bool:
    pool = repositories.pool_of(record)
    return pool is not None and pool.visibility == "private"


def require_may_borrow(record: Repository, pool: Repository) -> None:
    _require_private(record.path, record.visibility, pool.visibility == "private")


class JoinFacts(NamedTuple):
    """What decides whether one repository can join another's network."""

    path: str | None
    object_format: ObjectFormat
    visibility: Visibility
    pool_id: int | None
    is_partial: bool = False
    has_private_pool: bool = False


def require_joinable(joiner: JoinFacts, member: JoinFacts) -> None:
    if joiner.object_format != member.object_format:
        formats = f"{joiner.path} uses {joiner.object_format} and {member.path} uses {member.object_format}"
        raise Conflict(f"{formats}, so they cannot share objects")
    if joiner.pool_id not in (None, member.pool_id):
        raise Conflict(f"{joiner.path} is in another network; it must leave that one first")
    if member.pool_id is None and (member == joiner or member.visibility != "public"):
        raise Conflict(f"{member.path} is in no network, and only another, public repository can start one")
    if joiner.pool_id is None and (partial := [each.path for each in (joiner, member) if each.is_partial]):
        raise Conflict(f"{partial[0]} is partial, so it shares objects only with its forks; hydrate it first")
    _require_private(joiner.path, joiner.visibility, member.has_private_pool)


def _require_private(path: str | None, visibility: Visibility, has_private_pool: bool) -> None:
    if visibility == "public" and has_private_pool:
        raise Conflict(f"{path} is public, so it cannot be in a network that was imported as private")


def _join_facts(repositories: RepositoryTable, record: Repository) -> JoinFacts:
    return JoinFacts(
        path=record.path,
        object_format=record.object_format,
        visibility=record.visibility,
        pool_id=record.network.pool_id if record.network else None,
        is_partial=record.origin is not None,
        has_private_pool=has_private_pool(repositories, record),
    )


def join(repositories: RepositoryTable, command: e.JoinNetwork) -> list[Change]:
    joiner = repositories.repository(command.repository_id)
    member = repositories.repository(command.member_id)
    require_joinable(_join_facts(repositories, joiner), _join_facts(repositories, member))
    if joiner.network and joiner.network.role == command.role:
        return []
    require_blocked_in(joiner.label, joiner.blocked, member)
    changes: list[Change] = []
    if (network := repositories.latest_membership(member)) is None:
        network, changes = _create_pool(member, command.spare_pool_id)
    fields: dict[str, object] = {"network": replace(network, role=command.role)}
    if blocked := blocks_gained(joiner, member):
        retry_unless((command.blocked, command.generation) == (blocked, joiner.generation))
        # A push that was checked without these blocks is checked again.
        fields |= {"blocked": union(joiner.blocked, blocked), "pruned_at": joiner.generation + 1}
    return [*changes, Change.of(joiner, refs=None, **fields)]


def blocks_gained(joiner: Repository, member: Repository) -> tuple[str, ...]:
    """The blocks that a repository takes on when it joins the member's network."""
    return union(set(member.blocked).difference(joiner.blocked))


def require_blocked_in(path: str, blocked: Iterable[str], member_or_pool: Repository) -> None:
    """A network has one list of blocks, or a member could put into the pool what another blocks."""
    if missing := sorted(set(blocked).difference(member_or_pool.blocked)):
        raise Conflict(
            f"{path} blocks object {missing[0]}, and the network does not; "
            "purge it there too, or lift the block"
        )


def leave(repositories: RepositoryTable, command: e.LeaveNetwork) -> list[Change]:
    record = repositories.repository(command.repository_id)
    return [
        pack_rules.rewritten(repositories, record, command.contents, network=None, family=None),
        *delete_pool_if_last(repositories, record),
    ]


def add_to_pool(repositories: RepositoryTable, command: e.AddToPool) -> list[Change]:
    """Move all of a member's packs into its pool. Moving only some could leave a broken link there."""
    member = repositories.repository(command.repository_id)
    pool = repositories.pool_of(member)
    retry_unless(member.contributes_to_pool and (member.packs or member.lfs))
    assert pool is not None
    grown = Change.of(
        pool, packs=(*pool.packs, *map(Pack.as_added, member.packs)), lfs=joined_lfs(pool.lfs, member.lfs)
    )
    return [
        grown,
        Change.of(
            member,
            packs=(),
            lfs=(),
            network=Membership(pool.id, "read-write", pool.generation + 1, pool.epoch),
        ),
    ]


def delete_pool_if_last(repositories: RepositoryTable, departing: Repository) -> list[Change]:
    """For a repository that leaves its network: delete the pool if no other member remains."""
    pool = repositories.pool_of(departing)
    return [Change(pool, None)] if pool and repositories.pool_members[pool.id] == {departing.id} else []


def _create_pool(upstream: Repository, pool_id: int) -> tuple[Membership, list[Change]]:
    """Start a network by moving a public repository's packs into a new pool."""
    assert upstream.visibility == "public"
    # A base pack keeps its bitmap, so the first clone of a fork is as quick as one of its parent.
    packs = tuple(pack if pack.bitmap else pack.as_added() for pack in upstream.packs)
    pool = Repository(
        id=pool_id,
        path=None,
        object_format=upstream.object_format,
        visibility="public",
        head=upstream.head,
        epoch=upstream.epoch,
        packs=packs,
        commit_graph=upstream.commit_graph,
        origin=upstream.origin,
        blocked=upstream.blocked,
        lfs=upstream.lfs,
    )
    network = Membership(pool.id, "read-write", pool.generation, pool.epoch)
    return network, [Change(None, pool), Change.of(upstream, packs=(), lfs=(), network=network)]
