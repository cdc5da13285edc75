"""Git's hash functions. Its SHA-1 detects collision attacks, which hashlib's does not."""

import hashlib
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from millpond.cluster.state.records import ObjectFormat

WIDTHS: dict[ObjectFormat, int] = {"sha1": 20, "sha256": 32}


class NeedsGit(Exception):
    """The input is faulty, unusual or too large. Only git may say which."""


def _load_sha1dc() -> ModuleType | None:
    """Its extension alone, because the package around it cannot be imported on Python 3.11."""
    package = find_spec("sha1dc")
    spec = package and PathFinder.find_spec("sha1dc._sha1dc", package.submodule_search_locations)
    if not (spec and spec.loader):
        return None
    spec.loader.exec_module(module := module_from_spec(spec))
    return module


sha1dc = _load_sha1dc()
"""None where it is not installed. Git then checks every SHA-1 pack."""


def checksum(data: bytes, object_format: ObjectFormat) -> bytes:
    if object_format == "sha256":
        return hashlib.sha256(data).digest()
    if sha1dc is None:
        raise NeedsGit("collisions cannot be detected")
    try:
        return bytes(sha1dc.digest(data))
    except sha1dc.Sha1CollisionError:
        raise NeedsGit("a SHA-1 collision") from None
