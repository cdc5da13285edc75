from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Problem:
    state: Literal["healthy", "degraded", "unavailable"]
    text: str
