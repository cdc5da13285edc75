"""How far a backup, a restore, a check or an import has come."""

from dataclasses import dataclass


@dataclass
class ProgressMeter:
    """Pass one to a backup, restore, check or import. That updates it, and any thread may read it."""

    step: str = ""
    done: int = 0
    total: int = 0
    """`done` and `total` count repositories."""
    bytes: int = 0
    bytes_total: int = 0
    """Known only for a single repository."""

    def count(self, size: int) -> None:
        self.bytes += size
