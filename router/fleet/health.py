"""What a storage set can do at one moment, and how to say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.router.fleet.node import Node

State = Literal["healthy", "degraded", "unavailable"]


def majority(size: int) -> int:
    return size // 2 + 1


def are_down(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last} are down" if others else f"{last} is down"


@dataclass(frozen=True, slots=True)
class SetHealth:
    members: Sequence[Storage]
    up: Sequence[Node]
    leader_id: str | None
    """The newest leader that any member has heard of. This router may be unable to reach it."""
    term: int

    @classmethod
    def of(cls, storage_set: StorageSet, nodes: Mapping[str, Node]) -> "SetHealth":
        known = (nodes.get(member.id) for member in storage_set.members)
        up = [node for node in known if node and node.serves(storage_set.id)]
        # A member that is cut off may stand for election in vain, so a term without a leader says nothing.
        reports = (node.sets[storage_set.id] for node in up)
        term, leader_id = max(
            ((each.term, each.leader) for each in reports if each.leader), default=(0, None)
        )
        return cls(storage_set.members, up, leader_id, term)

    @property
    def leader(self) -> Node | None:
        return next((node for node in self.up if node.storage.id == self.leader_id), None)

    @property
    def has_majority(self) -> bool:
        return len(self.up) >= majority(len(self.members))

    @property
    def state(self) -> State:
        if not (self.has_majority and self.leader):
            return "unavailable"
        return "healthy" if len(self.up) == len(self.members) else "degraded"

    @property
    def down(self) -> list[str]:
        up = {node.storage.id for node in self.up}
        return [member.name for member in self.members if member.id not in up]

    @property
    def shortfall(self) -> str:
        """For a set that has no majority."""
        count, size = len(self.up), len(self.members)
        if size == 0:
            return "its storage set has been retired"
        if size == 1:
            return f"its only storage cannot be reached ({are_down(self.down)})"
        verb = "are" if count > 1 else "is"
        return f"{count or 'none'} of its {size} storages {verb} reachable ({are_down(self.down)})"

    @property
    def remedy(self) -> str:
        """For a set that has no majority."""
        lacking = majority(len(self.members)) - len(self.up)
        if len(self.members) == 1:
            return "when it is back"
        return "when one is back" if lacking == 1 else f"when {lacking} are back"
