"""Which build this is, and how new the formats are that it can read."""

import hashlib
import os
from functools import cache
from importlib import metadata
from pathlib import Path

OLDEST_LEVEL = 1
"""The format level of a daemon that reports none."""

FAMILY_LEVEL = 3
"""The level from which a log has families, pool prunes and purges."""

MIRROR_LEVEL = 4
"""The level from which a log has mirrors, `accept_faults`, and default branches that are yet to be pushed."""

LFS_LEVEL = 5
"""The level from which a log has Git LFS objects and locks."""

RULES_LEVEL = 6
"""The level from which a log has a repository's rules, and every member enforces a token's `refs`."""

UNDO_LEVEL = 6
"""The level from which a daemon keeps the trash out of sight, and can plan a rewind."""

FORMAT_LEVEL = 6
"""The highest format level that this build reads. `cluster/state/levels.py` says what each one adds."""

_SOURCES = (".py", ".sql", ".js", ".css", ".html")


@cache
def build_version() -> str:
    """The release, and a digest of the source, so that two builds of one release differ."""
    digest = hashlib.sha256()
    root = Path(__file__).parents[1]
    # In a checkout the package's folders are links.
    files = (Path(folder, name) for folder, _, names in os.walk(root, followlinks=True) for name in names)
    for file in sorted(path for path in files if path.suffix in _SOURCES):
        digest.update(f"{file.relative_to(root)}\0".encode())
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return f"{metadata.version('millpond')}+{digest.hexdigest()[:12]}"
