"""How far a backup, a restore, a check or an import has come."""

import builtins
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

_COUNTING = threading.Lock()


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
        with _COUNTING:
            self.bytes += size

    def counting(self, chunks: Iterable[builtins.bytes]) -> Iterator[builtins.bytes]:
        for chunk in chunks:
            self.count(len(chunk))
            yield chunk
