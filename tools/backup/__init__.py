"""Takes, checks and restores backups in a folder or an S3 bucket."""

from typing import TYPE_CHECKING

from millpond.lazy_exports import lazy_exports

__all__ = [
    "Damaged",
    "Failure",
    "Overview",
    "ProgressMeter",
    "Restored",
    "StoreFailed",
    "Taken",
    "WrongKey",
    "check_backups",
    "list_backups",
    "read_key",
    "restore_backup",
    "take_backup",
]

if TYPE_CHECKING:
    from millpond.tools.backup.check import Overview, check_backups, list_backups
    from millpond.tools.backup.format import Damaged, Failure
    from millpond.tools.backup.keys import WrongKey, read_key
    from millpond.tools.backup.restore import Restored, restore_backup
    from millpond.tools.backup.stores.interface import StoreFailed
    from millpond.tools.backup.take import Taken, take_backup
    from millpond.tools.progress import ProgressMeter
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            ".check": ["Overview", "check_backups", "list_backups"],
            ".format": ["Damaged", "Failure"],
            ".keys": ["WrongKey", "read_key"],
            ".stores.interface": ["StoreFailed"],
            "..progress": ["ProgressMeter"],
            ".restore": ["Restored", "restore_backup"],
            ".take": ["Taken", "take_backup"],
        },
    )
