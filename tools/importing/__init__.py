"""Imports from what only the client can read: local repositories, storage trees and other clusters."""

from typing import TYPE_CHECKING

from millpond.lazy_exports import lazy_exports

__all__ = [
    "Broken",
    "Failure",
    "ImportedRepository",
    "ProgressMeter",
    "Report",
    "Skipped",
    "Started",
    "import_from_cluster",
    "import_local",
    "import_tree",
]

if TYPE_CHECKING:
    from millpond.tools.backup.format import Failure
    from millpond.tools.importing.from_cluster import import_from_cluster
    from millpond.tools.importing.from_directory import import_tree
    from millpond.tools.importing.from_repository import Started, import_local
    from millpond.tools.importing.object_dirs import Broken
    from millpond.tools.importing.report import ImportedRepository, Report, Skipped
    from millpond.tools.progress import ProgressMeter
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "..backup.format": ["Failure"],
            "..progress": ["ProgressMeter"],
            ".from_cluster": ["import_from_cluster"],
            ".from_directory": ["import_tree"],
            ".from_repository": ["Started", "import_local"],
            ".object_dirs": ["Broken"],
            ".report": ["ImportedRepository", "Report", "Skipped"],
        },
    )
