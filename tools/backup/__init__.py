"""Takes, checks and restores backups in a local directory."""

from typing import TYPE_CHECKING

from millpond.lazy_exports import lazy_exports

__all__ = [
    "Damaged",
    "Failure",
    "Overview",
    "ProgressMeter",
    "Restored",
    "Taken",
    "check_backups",
    "list_backups",
    "restore_backup",
    "take_backup",
]

if TYPE_CHECKING:
    from millpond.tools.backup.check import Overview, check_backups, list_backups
    from millpond.tools.backup.format import Damaged, Failure
    from millpond.tools.backup.restore import Restored, restore_backup
    from millpond.tools.backup.take import Taken, take_backup
    from millpond.tools.progress import ProgressMeter
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            ".check": ["Overview", "check_backups", "list_backups"],
            ".format": ["Damaged", "Failure"],
            "..progress": ["ProgressMeter"],
            ".restore": ["Restored", "restore_backup"],
            ".take": ["Taken", "take_backup"],
        },
    )
