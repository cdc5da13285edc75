"""A user's running local clusters, so that commands find one wherever its directory is."""

import errno
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from millpond.cli.local.directory import ClusterDirectory

_SHARED = Path("/var/tmp")


def default_directory() -> ClusterDirectory:
    return ClusterDirectory(_user_folder("XDG_DATA_HOME", ".local/share") / "local")


@contextmanager
def registered(directory: ClusterDirectory) -> Iterator[None]:
    link = None
    # With nowhere to keep the link the cluster still runs, and MILLPOND_DIR finds it.
    with suppress(OSError):
        link = _links() / hashlib.sha256(os.fsencode(directory.path)).hexdigest()[:16]
        link.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        link.symlink_to(directory.path)
    try:
        yield
    finally:
        if link:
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
    if (chosen := Path(os.environ.get(variable, ""))).is_absolute():
        return chosen / "millpond"
    # Path.home() raises for a uid with no account and no HOME.
    usual = Path(os.path.expanduser("~"), under_home, "millpond")  # noqa: PTH111
    nearest = next((folder for folder in (usual, *usual.parents) if os.access(folder, os.F_OK)), usual)
    if usual.is_absolute() and (nearest == usual or os.access(nearest, os.W_OK)):
        return usual
    return _fallback_folder()


def _fallback_folder() -> Path:
    """For service accounts and containers, whose home is missing or belongs to someone else."""
    folder = _SHARED / f"millpond-{os.geteuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700)
    if os.path.lexists(folder) and folder.lstat().st_uid != os.geteuid():
        raise PermissionError(
            errno.EACCES, "it belongs to another user; set HOME or MILLPOND_DIR", str(folder)
        )
    return folder
