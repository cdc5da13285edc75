"""The rules for families: repositories that got packs from each other by forking.

A pack that several of them have is a layer. A layer is replaced only by packs of its own objects, and only in
repositories that have it. So no repository comes to read an object that it could not read before.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state import pack_rules
from millpond.cluster.state.moves import Moves
from millpond.cluster.state.records import Pack, Repository
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless


def repack_layers(repositories: RepositoryTable, moves: Moves, command: e.RepackLayers) -> list[Change]:
    subject = repositories.repository_or_pool(command.repository_id)
    retry_unless(subject.pruned_at == command.pruned_at)
    # A relative that is being moved keeps the old packs, so that a slow move holds up no housekeeping.
    records = [each for each in _that_fit(repositories, subject, command) if not moves.departure_of(each.id)]
    retry_unless(subject in records)
    changes = []
    for record in records:
        after = pack_rules.with_replacement(record, command.replacement)
        network = repositories.latest_membership(record)
        changes.append(Change.of(record, packs=after.packs, commit_graph=after.commit_graph, network=network))
    return changes


def _that_fit(
    repositories: RepositoryTable, subject: Repository, command: e.RepackLayers
) -> list[Repository]:
    """The records that can take the new packs. A fork made since the repack began is one."""
    old, new_names = command.replacement.old, {pack.name for pack in command.replacement.new}

    def fits(record: Repository) -> bool:
        packs = {pack.key: pack for pack in record.packs}
        if not packs.keys() >= {*old, *command.kept}:
            return False
        if record is subject:
            return True
        return (
            # Merged with others, an unreachable pack would lose its date.
            len({packs[key].is_unreachable for key in old}) == 1
            and not any(packs[key].is_unreachable for key in command.kept)
            and not (command.needs_pool and repositories.pool_of(record) is not repositories.pool_of(subject))
            # A new pack that has the name of another would hide that one's promises.
            and not any(pack.name in new_names and pack.key not in old for pack in record.promisor_packs)
        )

    users = (repositories.users_of(subject, old[0], unreachable=each) for each in (False, True))
    return [record for n in sorted({subject.id}.union(*users)) if fits(record := repositories.records[n])]


def leave(repositories: RepositoryTable, command: e.LeaveFamily) -> list[Change]:
    record = repositories.repository(command.repository_id)
    return [Change.of(record, family=None)] if record.family else []


def record_families(repositories: RepositoryTable, moves: Moves) -> list[Change]:
    """For a log that begins to record families: those that earlier forks have made."""
    records = repositories.records
    families = infer_families(
        {n: each.packs for n, each in records.items() if not (each.is_pool or moves.departure_of(n))}
    )
    return [Change.of(records[n], family=families[n]) for n in sorted(families)]


def infer_families(packs_by_id: Mapping[int, Sequence[Pack]]) -> dict[int, str]:
    """A fork has copies of its parent's packs that are alike down to the second of their creation."""
    users: dict[Pack, list[int]] = defaultdict(list)
    for repository_id in sorted(packs_by_id):
        for pack in packs_by_id[repository_id]:
            users[pack].append(repository_id)
    families: dict[int, str] = {}
    for first in sorted(users, key=_age):
        waiting = users[first] if len(users[first]) > 1 else []
        family, seen = _family_of([first]), {first}
        while waiting := [n for n in dict.fromkeys(waiting) if n not in families]:
            families |= dict.fromkeys(waiting, family)
            packs = {pack for n in waiting for pack in packs_by_id[n]} - seen
            seen |= packs
            waiting = [n for pack in packs for n in users[pack]]
    return families


def with_inferred_family(record: Repository) -> Repository:
    """For one that comes from a log without families. Its relatives may come later, or have come before."""
    return replace(record, family=_family_of(record.packs)) if record.packs and not record.is_pool else record


def _family_of(packs: Sequence[Pack]) -> str:
    """Named after the oldest pack, so that relatives get the same name in every set."""
    return hashlib.sha256("{} {}".format(*min(map(_age, packs))).encode()).hexdigest()[:32]


def _age(pack: Pack) -> tuple[int, str]:
    return pack.created_at, pack.name
