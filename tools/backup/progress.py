"""How far a backup, a restore, a check or an import has come."""

from dataclasses import dataclass


@dataclass
class ProgressMeter:
    """The work writes it, and a progress bar may read it from another thread."""

    step: str = ""
    done: int = 0
    total: int = 0
    """In repositories."""
    bytes: int = 0
    bytes_total: int = 0
    """Known only for a single repository."""

    def count(self, size: int) -> None:
        self.bytes += size
