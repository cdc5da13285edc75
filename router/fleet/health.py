"""What a storage set can do at one moment, and how to say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.router.fleet.node import Node

State = Literal["healthy", "degraded", "unavailable"]


def majority(size: int) -> int:
    return size // 2 + 1


def listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def are_down(names: Sequence[str]) -> str:
    return f"{listed(names)} {'are' if len(names) > 1 else 'is'} down"


def _have(names: Sequence[str], what: str) -> str:
    return f"{listed(names)} {'have' if len(names) > 1 else 'has'} {what}"


@dataclass(frozen=True, slots=True)
class SetHealth:
    """A storage set as the latest polls show it. `up` has the members that count towards a majority."""

    members: Sequence[Storage]
    up: Sequence[Node]
    leader_id: str | None
    """The newest leader that any member has heard of. This router may be unable to reach it."""
    term: int
    stopped: Sequence[str] = ()
    """The names of those that answer, but whose log has stopped."""
    rolled_back: Sequence[str] = ()
    """The names of those that lack entries which are known to be committed."""
    replaced: Sequence[str] = ()
    """The names of those that are down because another data directory has taken the name."""

    @classmethod
    def of(cls, storage_set: StorageSet, nodes: Mapping[str, Node]) -> "SetHealth":
        known = [node for member in storage_set.members if (node := nodes.get(member.id))]
        replaced = [
            member.name
            for member in storage_set.members
            if member.id not in nodes and any(node.storage.name == member.name for node in nodes.values())
        ]
        up = [node for node in known if node.serves(storage_set.id)]
        # A member that is cut off may stand for election in vain, so a term without a leader says nothing.
        reports = (node.sets[storage_set.id] for node in up)
        term, leader_id = max(
            ((each.term, each.leader) for each in reports if each.leader), default=(0, None)
        )
        stopped: list[str] = []
        rolled_back: list[str] = []
        for node in known:
            if node not in up and (report := node.sets.get(storage_set.id)):
                (rolled_back if report.failure is None else stopped).append(node.storage.name)
        return cls(storage_set.members, up, leader_id, term, stopped, rolled_back, replaced)

    @property
    def leader(self) -> Node | None:
        return next((node for node in self.up if node.storage.id == self.leader_id), None)

    def note_use(self) -> None:
        for node in self.up:
            node.note_use()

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
        absent = (member.name for member in self.members if member.id not in up)
        return [name for name in absent if name not in (*self.stopped, *self.rolled_back)]

    @property
    def absences(self) -> str:
        """For Git's users too, so it has none of the nodes' own words, which may name their files."""
        down = [name for name in self.down if name not in self.replaced]
        parts = (
            down and are_down(down),
            self.replaced and _have(self.replaced, "started on another data directory"),
            self.stopped and _have(self.stopped, "stopped on a fault that `millpond status` shows"),
            self.rolled_back and _have(self.rolled_back, "gone back to older data"),
        )
        return "; ".join(part for part in parts if isinstance(part, str))

    @property
    def shortfall(self) -> str:
        """For a set that has no majority."""
        count, size = len(self.up), len(self.members)
        if size == 0:
            return "its storage set has been retired"
        all_down = not (self.stopped or self.rolled_back or self.replaced)
        if size == 1:
            return f"its only storage cannot be {'reached' if all_down else 'used'} ({self.absences})"
        verb, what = "are" if count > 1 else "is", "reachable" if all_down else "usable"
        return f"{count or 'none'} of its {size} storages {verb} {what} ({self.absences})"

    @property
    def remedy(self) -> str:
        """For a set that has no majority."""
        lacking = majority(len(self.members)) - len(self.up)
        if self.rolled_back:
            return "when the storage with the newest data is back"
        if self.replaced:
            return "once an operator has done what `millpond status` says"
        if len(self.members) == 1:
            return "when it is back"
        return "when one is back" if lacking == 1 else f"when {lacking} are back"
