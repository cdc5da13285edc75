"""How far a backup, a restore or a check has come."""

from dataclasses import dataclass


@dataclass
class Meter:
    """The work writes it, and a progress bar may read it from another thread."""

    step: str = ""
    done: int = 0
    total: int = 0
    """In repositories."""
    bytes: int = 0

    def count(self, size: int) -> None:
        self.bytes += size
