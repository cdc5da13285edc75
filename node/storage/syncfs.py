"""Linux's `syncfs`, where it makes a file as durable as an `fsync` of that file would."""

import ctypes
import os
import platform
import re
from pathlib import Path

# The magic numbers of ext4, XFS, Btrfs and tmpfs. A network or FUSE file system may not pass the call on.
_TRUSTED = {0xEF53, 0x58465342, 0x9123683E, 0x01021994}
_REPORTS_ERRORS_SINCE = [5, 8]
_KERNEL = [int(number) for number in re.findall(r"\d+", platform.release())[:2]]
_libc = ctypes.CDLL(None, use_errno=True)


def sync_file_system(folder: Path) -> bool:
    """Make all of the folder's file system durable. False, with nothing done, where that is not certain."""
    if platform.system() != "Linux" or _KERNEL < _REPORTS_ERRORS_SINCE:
        return False
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # A `struct statfs` begins with the type.
        status = (ctypes.c_ulong * 64)()
        if _libc.fstatfs(descriptor, status) or status[0] not in _TRUSTED:
            return False
        if _libc.syncfs(descriptor):
            raise OSError(code := ctypes.get_errno(), os.strerror(code), str(folder))
    finally:
        os.close(descriptor)
    return True
