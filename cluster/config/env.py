"""Finds the environment variables that take the place of a daemon's settings."""

import difflib
import re
from collections.abc import Mapping, Sequence

from millpond.cluster.errors import StartupError

_PREFIX = "MILLPOND_"
# Kubernetes sets these in every container, for a service with a name such as millpond-router.
_SERVICE_LINK = re.compile(r".*_(SERVICE_HOST=|SERVICE_PORT\w*=|PORT=tcp://|PORT_\d+_TCP\w*=)")


def variable(role: str, setting: str) -> str:
    return f"{_PREFIX}{role}_{setting}".upper()


def overrides(role: str, settings: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """The values by setting. An empty variable counts as unset, which is how Compose passes an unset one."""
    found, valid = {}, {variable(role, setting): setting for setting in settings}
    for name, value in environment.items():
        if name in valid:
            if value.strip():
                found[valid[name]] = value.strip()
        elif (meant := _attempted_setting(name, role, settings)) is not None:
            if _SERVICE_LINK.match(f"{name}={value}"):
                continue
            (nearest,) = difflib.get_close_matches(meant, settings, n=1, cutoff=0)
            raise StartupError(f"{name} is not a setting; the nearest is {variable(role, nearest)}")
    return found


def _attempted_setting(name: str, role: str, settings: Sequence[str]) -> str | None:
    """The setting that a variable seems to be a misspelling of. None if it is meant for something else."""
    if not name.upper().startswith(_PREFIX):
        return None
    whole = name[len(_PREFIX) :].lower()
    first, _, rest = whole.partition("_")
    if first == role or (rest in settings and difflib.get_close_matches(first, [role], cutoff=0.7)):
        return rest
    return whole if whole in settings else None
