"""Checks the blobs that a fetch's `sparse:oid` filters name, before git packs anything.

Git looks for them only in pack-objects, and reports any failure of that as corruption.
"""

import asyncio
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import cited
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.kinds import kinds_of

_ID = re.compile(rb"([0-9a-f]{40,64})\n")
# A name can have a regular expression, as in `main^{/text}:file`.
_TIMEOUT, _MEMORY = 5.0, 256 * 1024**2
# As in the filter, an abbreviated id prefers a blob.
_ENVIRONMENT = {"GIT_CONFIG_PARAMETERS": "'core.disambiguate=blob'"}


async def resolve(git: Git, view: Path, names: Iterable[bytes]) -> dict[bytes, bytes]:
    """The id for each name. The view must have all the refs. The objects need not be stored."""
    oids = {}
    for name in names:
        command = ("rev-parse", "--verify", "--quiet", "--end-of-options", os.fsdecode(name))
        try:
            async with asyncio.timeout(_TIMEOUT):
                stdout = await git.limited(_MEMORY).run(view, *command, env=_ENVIRONMENT)
        except TimeoutError:
            raise _refusal(name, f"it takes more than {_TIMEOUT:g} s to look up") from None
        except GitFailed as failure:
            if failure.killed or failure.blames_stored_pack:
                raise
            stdout = b""
        if not (found := _ID.fullmatch(stdout)):
            raise _refusal(name, "there is no such revision or file")
        oids[name] = found[1]
    return oids


async def require_blobs(git: Git, view: Path, oids: Mapping[bytes, bytes]) -> None:
    if not oids:
        return
    for name, kind in zip(oids, await kinds_of(git, view, oids.values()), strict=True):
        if kind != "blob":
            raise _refusal(name, "there is no such object" if kind is None else f"that is a {kind}")


def _refusal(name: bytes, why: str) -> InvalidRequest:
    return InvalidRequest(f"unable to access sparse blob in {cited(name)}: {why}")
