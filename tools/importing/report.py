"""What an import of many repositories did, or in a dry run would do."""

from typing import Literal

import msgspec

from millpond.cluster.api.models import LeftOut
from millpond.cluster.errors import MillpondError
from millpond.tools.backup.format import Failure
from millpond.tools.formatting import printable

State = Literal["imported", "updated", "unchanged"]


class ImportedRepository(msgspec.Struct, frozen=True):
    path: str
    source: str
    state: State
    refs: int
    pool: str | None
    """The same for those that share one."""
    left_out: list[LeftOut]
    notes: list[str]


class Skipped(msgspec.Struct, frozen=True):
    source: str
    reason: str


class Report(msgspec.Struct):
    dry_run: bool
    repositories: list[ImportedRepository] = []
    failed: list[Failure] = []
    skipped: list[Skipped] = []
    notes: list[str] = []
    bytes_sent: int = 0

    def fail(self, name: str, error: MillpondError) -> None:
        """File names need not be UTF-8, and JSON must be."""
        self.failed.append(Failure(printable(name), error.code, printable(str(error))))
