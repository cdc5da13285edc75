"""A user's running local clusters, so that commands find one wherever its directory is."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from millpond.cli.local.directory import ClusterDirectory


def default_directory() -> ClusterDirectory:
    return ClusterDirectory(_user_folder("XDG_DATA_HOME", ".local/share") / "local")


@contextmanager
def registered(directory: ClusterDirectory) -> Iterator[None]:
    link = _links() / hashlib.sha256(os.fsencode(directory.path)).hexdigest()[:16]
    # Without a writable home the cluster still runs, and MILLPOND_DIR finds it.
    with suppress(OSError):
        link.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        link.symlink_to(directory.path)
    try:
        yield
    finally:
        with suppress(OSError):
            link.unlink()


def running_directories() -> list[ClusterDirectory]:
    running = []
    with suppress(OSError):
        for link in sorted(_links().iterdir()):
            with suppress(OSError):
                if not link.exists():
                    link.unlink()
                # Once a directory under /tmp is gone, anyone can put their own in its place.
                elif link.stat().st_uid == os.geteuid() and (found := ClusterDirectory(link)).is_running():
                    running.append(found)
    return running


def _links() -> Path:
    return _user_folder("XDG_STATE_HOME", ".local/state") / "running"


def _user_folder(variable: str, under_home: str) -> Path:
    chosen = Path(os.environ.get(variable, ""))
    # Path.home() raises for a uid with no account and no HOME.
    home = Path(os.path.expanduser("~"))  # noqa: PTH111
    return (chosen if chosen.is_absolute() else home / under_home) / "millpond"
