"""Positions in a storage set's log. Messages carry them, so this file imports nothing of Raft's."""

from collections.abc import Mapping
from typing import NamedTuple


class LogPosition(NamedTuple):
    """A committed entry. Of two positions in one log, the later one compares as greater."""

    term: int
    entry: int
    """Its index."""


START = LogPosition(0, 0)

Positions = dict[str, LogPosition]
"""By storage id: the last committed entry that each member is known to have had on its disk."""


def merge(known: Positions, reported: Mapping[str, LogPosition]) -> None:
    for member, position in reported.items():
        if position > known.get(member, START):
            known[member] = position
