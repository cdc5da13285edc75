"""Chooses the storages for a new repository. Pure: the same facts give every router the same answer.

Each set is a Raft group whose heartbeats cost CPU, so a new one is made only for a reason. It must bring in a
storage that has none, avoid one that is down, span more zones, or even out the load noticeably better than
any that exists.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.messages import Storage
from millpond.router.fleet.health import are_down, majority

Members = frozenset[str]
"""Storage ids."""
Zone = tuple[str, str]

SETS_PER_STORAGE = 5
"""Exceeded only where a storage would otherwise stay unused, or no set could take the repository."""
TOLERATED_IMBALANCE = 0.05


def zone_of(id: str, label: str | None) -> Zone:
    """A storage without a label is a zone of its own."""
    return ("zone", label) if label else ("storage", id)


def place(
    storages: Sequence[Storage], online: Collection[str], sets: Mapping[Members, int], factor: int
) -> Members:
    """Return one of `sets`, which gives the number of repositories on each, or the members of a new one."""
    _require_enough(storages, online, factor)
    ids = [storage.id for storage in storages]
    zones = {storage.id: zone_of(storage.id, storage.zone) for storage in storages}
    load: Counter[str] = Counter()
    memberships: Counter[str] = Counter()
    for members, repositories in sets.items():
        load.update(dict.fromkeys(members, repositories))
        memberships.update(members)

    def spread(members: Members) -> int:
        return len({zones[id] for id in members})

    def cost(members: Members) -> tuple[int, int, int]:
        # Being up comes before being elsewhere: a storage that is down takes no copy, whatever its zone.
        return sum(id not in online for id in members), -spread(members), sum(load[id] for id in members)

    def rank(id: str) -> tuple[bool, int, int, int, int]:
        neighbours = sum(zones[id] == zones[member] for member in fresh)
        crowding = max(memberships[id] + 1, SETS_PER_STORAGE)
        return id not in online, neighbours, crowding, load[id], memberships[id]

    fresh: Members = frozenset()
    for _ in range(factor):
        fresh |= {min((id for id in ids if id not in fresh), key=rank)}
    usable = [
        members
        for members in sets
        if len(members) == factor and members.issubset(ids) and factor - cost(members)[0] >= majority(factor)
    ]
    if not usable:
        return fresh
    best = min(usable, key=lambda members: (cost(members), sets[members], sorted(members)))
    if spread(fresh) > spread(best) or any(id in online and not memberships[id] for id in fresh):
        return fresh
    if any(memberships[id] >= SETS_PER_STORAGE for id in fresh):
        return best
    (best_down, _, best_load), (fresh_down, _, fresh_load) = cost(best), cost(fresh)
    if fresh_down != best_down:
        return fresh if fresh_down < best_down else best
    return fresh if best_load - fresh_load > max(1, best_load * TOLERATED_IMBALANCE) else best


def _require_enough(storages: Sequence[Storage], online: Collection[str], factor: int) -> None:
    if len(storages) < factor:
        names = f" ({', '.join(storage.name for storage in storages)})" if storages else ""
        raise Unavailable(
            f"the replication factor is {factor}, but {len(storages)} "
            f"{'storage has' if len(storages) == 1 else 'storages have'} registered{names}; "
            "start more nodes or lower replication_factor"
        )
    down = [storage.name for storage in storages if storage.id not in online]
    if (up := len(storages) - len(down)) < majority(factor):
        raise Unavailable(
            f"{up or 'none'} of {len(storages)} storages {'are' if up > 1 else 'is'} reachable "
            f"({are_down(down)}), and it takes {majority(factor)}"
        )
