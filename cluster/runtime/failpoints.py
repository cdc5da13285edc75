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
    folder = Path(_FOLDER)
    while (folder / point).exists() or (folder / f"{point}@{daemon}").exists():
        (folder / f"{point}@{daemon}.reached").touch()
        await asyncio.sleep(0.02)
