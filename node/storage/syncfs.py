"""Linux's `syncfs`, where it makes a file as durable as an `fsync` of that file would."""

import ctypes
import os
import platform
import re
import weakref
from pathlib import Path

# The magic numbers of ext4, XFS, Btrfs and tmpfs. A network or FUSE file system may not pass the call on.
_TRUSTED = {0xEF53, 0x58465342, 0x9123683E, 0x01021994}
_REPORTS_ERRORS_SINCE = [5, 17]
"""Before Linux 5.8 it reported no error, and before 5.17 none from the file system's own journal."""
_KERNEL = [int(number) for number in re.findall(r"\d+", platform.release())[:2]]
_libc = ctypes.CDLL(None, use_errno=True)


class FileSystem:
    """That of a folder. Make it before the writes: a later descriptor may not be told of their failure."""

    def __init__(self, folder: Path) -> None:
        self._descriptor = os.open(folder, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def sync(self) -> bool:
        """Make all of it durable. False, with nothing done, where that is not certain."""
        if platform.system() != "Linux" or _KERNEL < _REPORTS_ERRORS_SINCE:
            return False
        # A `struct statfs` begins with the type.
        status = (ctypes.c_ulong * 64)()
        if _libc.fstatfs(self._descriptor, status) or status[0] not in _TRUSTED:
            return False
        if _libc.syncfs(self._descriptor):
            raise OSError(code := ctypes.get_errno(), os.strerror(code))
        return True
