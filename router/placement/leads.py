"""Which storages can lead which sets, and the transfers that even out the leads. It does no I/O."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Lead:
    set_id: int
    leader: str
    transferees: frozenset[str]
    """The other members that could take the lead now."""


@dataclass(frozen=True, order=True)
class Transfer:
    set_id: int
    leader: str
    transferee: str


def most_leaders(sets: Sequence[Collection[str]]) -> int:
    """How many storages can lead at once, given the members of each set. This is a maximum matching."""
    set_led_by: dict[str, int] = {}

    def find_leader(index: int, tried: set[str]) -> bool:
        for id in sets[index]:
            if id not in tried:
                tried.add(id)
                if id not in set_led_by or find_leader(set_led_by[id], tried):
                    set_led_by[id] = index
                    return True
        return False

    storages = len({id for members in sets for id in members})
    for index in range(len(sets)):
        if len(set_led_by) < storages:
            find_leader(index, set())
    return len(set_led_by)


def transfers(leads: Iterable[Lead]) -> list[Transfer]:
    """The choices for the next transfer, best first. There are none once the leads are as even as can be.

    A storage that leads two more than another may have no set in common with it. A lead then goes along a
    chain of sets, last link first. Each transfer evens out the leads or shortens such a chain, so they end.
    """
    leads = list(leads)
    led = Counter(lead.leader for lead in leads)
    possible = sorted(Transfer(lead.set_id, lead.leader, id) for lead in leads for id in lead.transferees)
    # For each storage, the most that is led by any from which a chain of the length so far reaches it.
    most = dict(led)
    while True:
        if found := [each for each in possible if most[each.leader] - led[each.transferee] >= 2]:
            return sorted(found, key=lambda each: (led[each.transferee] - most[each.leader], -each.set_id))
        further = dict(most)
        for each in possible:
            further[each.transferee] = max(further.get(each.transferee, 0), most[each.leader])
        if further == most:
            return []
        most = further
