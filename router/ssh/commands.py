"""Parses the command of an SSH session. No shell ever sees it. Pure."""

import shlex
from typing import Literal, NamedTuple

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest

Kind = Literal["greeting", "fetch", "push", "archive", "lfs_download", "lfs_upload"]

_MAX_LENGTH = 4096
_SERVICES: dict[str, Kind] = {
    "git-upload-pack": "fetch",
    "git-receive-pack": "push",
    "git-upload-archive": "archive",
}
_LFS_OPERATIONS: dict[str, Kind] = {"download": "lfs_download", "upload": "lfs_upload"}


class Command(NamedTuple):
    kind: Kind
    path: str = ""
    """As the client wrote it. It has not been checked."""


def parse(text: str | None) -> Command:
    """None is a request for a shell."""
    if len(text or "") > _MAX_LENGTH:
        raise InvalidRequest("the command is too long")
    try:
        words = shlex.split(text or "")
    except ValueError:
        raise InvalidRequest("the command has a quote that is not closed") from None
    if words[:1] == ["git"]:
        words[:2] = ["-".join(words[:2])]
    match words:
        case []:
            return Command("greeting")
        case [name, path] if name in _SERVICES:
            return Command(_SERVICES[name], _without_home(path))
        # Old clients add an object's id.
        case ["git-lfs-authenticate", path, operation, *_] if operation in _LFS_OPERATIONS:
            return Command(_LFS_OPERATIONS[operation], _without_home(path))
        case [name, *_] if name in _SERVICES:
            raise InvalidRequest(f"{name} takes one argument, a repository's path")
        case ["git-lfs-authenticate", *_]:
            raise InvalidRequest("git-lfs-authenticate takes a repository's path, and upload or download")
    served = ", ".join([*_SERVICES, "git-lfs-authenticate"])
    raise InvalidRequest(
        f"there is no shell here, and no command {quoted(words[0])}; the commands are {served}"
    )


def _without_home(path: str) -> str:
    return path.lstrip("/").removeprefix("~/")
