"""Raises a storage set's format level at once, for a request that should not wait for the next round."""

from contextlib import suppress

from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.rpc.upgrades import RAISE_LEVEL, RaiseLevel
from millpond.cluster.version import FORMAT_LEVEL, RULES_LEVEL
from millpond.router.access.grants import Grant
from millpond.router.fleet.failover import Failover, RequestKind
from millpond.router.fleet.fleet import Fleet

_RAISE = RequestKind(writes=True, problem="cannot take writes", unknown="It is safe to repeat.")


def level_of(fleet: Fleet, set_id: int) -> int | None:
    """As the members last reported it. None if none responds."""
    return max(
        (node.sets[set_id].level for node in fleet.nodes.values() if set_id in node.sets), default=None
    )


def sets_at(fleet: Fleet, level: int) -> list[int]:
    """The ids of the sets that are at this level or above, or may be."""
    return [set_id for set_id in fleet.topology.sets if (level_of(fleet, set_id) or level) >= level]


async def raise_level_if_possible(fleet: Fleet, set_id: int) -> None:
    """A set that has just been made is at level 1."""
    members = (await fleet.health(set_id)).members
    statuses = [fleet.nodes[each.id].status if each.id in fleet.nodes else None for each in members]
    can_rise = all(
        each and min(each.format_level, each.max_format_level or FORMAT_LEVEL) >= FORMAT_LEVEL
        for each in statuses
    )
    if can_rise and level_of(fleet, set_id) != FORMAT_LEVEL:
        with suppress(MillpondError):
            await Failover(fleet, _RAISE, f"storage set {set_id}").call(
                RAISE_LEVEL, RaiseLevel(set_id, frozenset())
            )
            await fleet.poll_all()


async def require_level(fleet: Fleet, set_id: int, level: int, what: str) -> None:
    """An older node would ignore the request, or not know it. A set that is down fails by itself."""
    await raise_level_if_possible(fleet, set_id)
    if (found := level_of(fleet, set_id) or level) < level:
        raise UpgradePending(
            f"{what} needs format level {level}, and storage set {set_id} is at {found}; "
            "`millpond upgrade status` says what it waits for"
        )


async def require_refs_enforced(fleet: Fleet, set_id: int, grant: Grant) -> None:
    """Before each attempt at a write. An older leader would ignore the token's `refs`."""
    if grant.refs is not None and (level_of(fleet, set_id) or 0) < RULES_LEVEL:
        await require_level(fleet, set_id, RULES_LEVEL, "a token with `refs`")
