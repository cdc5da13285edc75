"""What an import of many repositories did, or in a dry run would do."""

from typing import Literal

import msgspec

from millpond.cluster.api.models import Fault, LeftOut
from millpond.cluster.errors import MillpondError
from millpond.tools.backup.format import Failure
from millpond.tools.formatting import printable

State = Literal["imported", "updated", "unchanged"]


class ImportedRepository(msgspec.Struct, frozen=True):
    """What happened to one repository."""

    path: str
    source: str
    state: State
    refs: int
    pool: str | None
    """A key that is the same for repositories that share a pool."""
    left_out: list[LeftOut]
    notes: list[str]
    faults: list[Fault] = []
    """What `accept_faults` let in with this run, for the repository or for its pool."""
    missing_lfs_objects: list[str] = []
    """The ids of all those that the source could not give."""


class Skipped(msgspec.Struct, frozen=True):
    """Something in a storage tree that was deliberately not imported, such as a symbolic link."""

    source: str
    reason: str


class Report(msgspec.Struct):
    """The result of `import_tree` or `import_from_cluster`. Check `failed`: those errors are not raised."""

    dry_run: bool
    repositories: list[ImportedRepository] = []
    failed: list[Failure] = []
    skipped: list[Skipped] = []
    notes: list[str] = []
    bytes_sent: int = 0

    def fail(self, name: str, error: MillpondError) -> None:
        """Record a failure, escaped: file names need not be UTF-8, and JSON must be."""
        self.failed.append(Failure(printable(name), error.code, printable(str(error))))
