"""Has writes to a router's spool folder fail once its open files take 60 MiB."""

import errno
import os
from contextlib import suppress
from pathlib import Path

_pwrite = os.pwrite


def _used():
    used = 0
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            used += link.stat().st_size if "-spool/" in str(link.readlink()) else 0
    return used


def pwrite(descriptor, data, offset):
    if _used() + len(data) > 60 << 20:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return _pwrite(descriptor, data, offset)


os.pwrite = pwrite
