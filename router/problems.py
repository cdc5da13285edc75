"""How other parts of a router tell the status that something is wrong."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Problem:
    state: Literal["degraded", "unavailable"]
    text: str
    """What is wrong and, after a semicolon, what to do."""
