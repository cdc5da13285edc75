"""Groups object directories that borrow from each other into networks. It does no I/O."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class SourceNetwork:
    """Repositories of a storage tree that share objects. Every path is an object directory."""

    members: list[Path]
    """Lenders first."""
    lenders: set[Path]
    pool: set[Path]
    """The lenders that every member sees. What only some see must not reach the others."""


def networks_of(seen_from: Mapping[Path, Sequence[Path]]) -> list[SourceNetwork]:
    """`seen_from` has, for each member, its own directory and then all that it borrows from.

    A repository that shares nothing is a network of one, with no lenders.
    """
    viewers = defaultdict(list)
    for member, seen in seen_from.items():
        for each in seen:
            viewers[each].append(member)
    networks, placed = [], set[Path]()
    for first in seen_from:
        if first in placed:
            continue
        members = [first]
        placed.add(first)
        for member in members:
            for each in seen_from[member]:
                joining = [other for other in viewers.pop(each, []) if other not in placed]
                placed.update(joining)
                members += joining
        lenders = {each for member in members for each in seen_from[member][1:]}
        pool = lenders.intersection(*(seen_from[member] for member in members))
        networks.append(
            SourceNetwork(sorted(members, key=lambda each: (len(seen_from[each]), each)), lenders, pool)
        )
    return networks


def layers_of(
    directories: Sequence[Path], seen_from: Mapping[Path, Sequence[Path]]
) -> list[tuple[Path, ...]]:
    """Order the directories, lenders first.

    Directories that borrow from each other form one layer, as their objects are complete only together.
    """
    layers = defaultdict(list)
    for each in sorted(directories, key=lambda each: (len(seen_from[each]), each)):
        layers[frozenset(seen_from[each])].append(each)
    return [tuple(layer) for layer in layers.values()]
