"""The planner's input and output."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StorageFacts:
    id: str
    zone: str | None
    open: bool
    """Whether it may receive data: online, not draining and not low on disk."""
    room: int
    """The bytes that it can still take."""


@dataclass(frozen=True, slots=True)
class PlacementGroup:
    """What is placed as one: a network, a family or a lone repository. What it shares is counted once."""

    id: int
    size: int
    members: frozenset[str]
    """The storage ids of its set. A lost storage is among them, though it has no StorageFacts."""
    wanted: int
    """Its replication factor."""
    families: frozenset[str] = frozenset()
    """Another group with one of these has relatives, with which it would share packs in the same set."""


@dataclass(frozen=True)
class Step:
    group: PlacementGroup
    target: frozenset[str]

    @property
    def bytes(self) -> int:
        # A storage that is in both sets hard-links its files.
        return self.group.size * len(self.target - self.group.members)


@dataclass(frozen=True)
class MovePlan:
    steps: list[Step]
    """At most one for a group. They can run in any order, as none counts on room that another frees."""
    before: dict[str, int]
    """The bytes on each storage."""
    after: dict[str, int]
    stuck: list[PlacementGroup]
    """Those that should move, and have nowhere to go."""
