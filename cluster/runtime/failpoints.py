"""Named points at which a test can hold a real daemon, to force a race or to crash it there.

They do nothing unless MILLPOND_FAILPOINTS names a folder. A failpoint blocks while that folder has a file
named `<point>` or `<point>@<daemon>`. A daemon that waits at it makes the file `<point>@<daemon>.reached`.
"""

import asyncio
import os
from pathlib import Path

_FOLDER = os.environ.get("MILLPOND_FAILPOINTS")


async def failpoint(point: str, daemon: str) -> None:
    if not _FOLDER:
        return
    for_all, for_one = f"{_FOLDER}/{point}", f"{_FOLDER}/{point}@{daemon}"
    while os.access(for_all, os.F_OK) or os.access(for_one, os.F_OK):
        Path(f"{for_one}.reached").touch()
        await asyncio.sleep(0.02)
