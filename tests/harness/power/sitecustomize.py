"""Loaded into a node through PYTHONPATH. It keeps a ledger of what each sync has made durable.

A file's entry has its bytes, and a folder's has its names with their inodes. What is there at the start
counts as durable. `tests.harness.power_cut` builds the disk from the ledger.
"""

import json
import os
import stat
import threading
from contextlib import suppress
from pathlib import Path

from millpond.node.storage import syncfs

LEDGER, ROOT = Path(os.environ["POWER_LEDGER"]), Path(os.environ["POWER_ROOT"])

_lock = threading.Lock()
_held = {}


def _hold(path):
    """An open descriptor keeps the inode's number from being used again."""
    descriptor = os.open(path, os.O_PATH)
    status = os.fstat(descriptor)
    if _held.setdefault(status.st_ino, descriptor) != descriptor:
        os.close(descriptor)
    return status.st_ino, stat.S_ISDIR(status.st_mode)


def _record(path):
    with _lock:
        inode, is_folder = _hold(path)
        if is_folder:
            names = {}
            for child in path.iterdir():
                with suppress(FileNotFoundError):
                    names[child.name] = _hold(child)
        (LEDGER / "draft").write_bytes(json.dumps(names).encode() if is_folder else path.read_bytes())
        (LEDGER / "draft").replace(LEDGER / str(inode))


def _sync(descriptor):
    _record(Path(f"/proc/self/fd/{descriptor}"))


def _sync_everything(_=None):
    for folder, _, names in os.walk(ROOT):
        for name in (".", *names):
            with suppress(FileNotFoundError):
                _record(Path(folder, name))
    return True


_sync_everything()
os.fsync = os.fdatasync = _sync
syncfs.FileSystem.sync = _sync_everything
