"""Which build this is, and how new the formats are that it can read."""

import hashlib
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

OLDEST_LEVEL = 1
"""The format level of a daemon that reports none."""

FORMAT_LEVEL = 2
"""The highest format level that this build reads. `cluster/state/levels.py` says what each one adds."""

_PACKAGES = ("cli", "cluster", "node", "router", "schema")
_SOURCES = (".py", ".sql", ".js", ".css", ".html")


@cache
def build_version() -> str:
    """The release, and a digest of the source, so that two builds of one release differ."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        spec = find_spec(f"millpond.{package}")
        assert spec is not None and spec.origin is not None
        folder = Path(spec.origin).parent
        for file in sorted(path for path in folder.rglob("*") if path.suffix in _SOURCES):
            digest.update(f"{package}/{file.relative_to(folder)}\0".encode())
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return f"{metadata.version('millpond')}+{digest.hexdigest()[:12]}"
