"""Who PostgreSQL runs as. It refuses root, and we may neither add a user nor open up a parent folder."""

import os
import pwd
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from millpond.cli.local.child import launch_command
from millpond.cluster.errors import StartupError

Method = Literal["namespace", "switch"]
METHODS: tuple[Method, ...] = ("namespace", "switch")

# Neither Debian nor systemd hands these out, and a container's 65,536 ids include them.
_SPARE_IDS = range(60720, 61000)
_NOBODY = 65534


@dataclass(frozen=True)
class PostgresUser:
    """A uid, and how root becomes it: in a user namespace, or by switching. See pre_exec.py."""

    method: Method | None
    """None for an ordinary user, who stays as they are."""
    uid: int

    @property
    def argument(self) -> str:
        """The IDENTITY argument of pre_exec.py."""
        return f"{self.method}:{self.uid}" if self.method else ""

    def chown(self, folder: Path) -> None:
        """Give `folder` the owner that `method` needs. A host and a container may use different methods."""
        owner = self.uid if self.method == "switch" else 0
        if os.geteuid() != 0 or folder.stat().st_uid == owner:
            return
        # The folder itself goes last, so that an interrupted change is resumed.
        for path in [*folder.rglob("*"), folder]:
            os.chown(path, owner, owner, follow_symlinks=False)


def choose_user(program: Path, folder: Path, methods: tuple[Method, ...] = METHODS) -> PostgresUser:
    """The first of `methods` with which `program` both runs and can enter `folder`."""
    if os.geteuid() != 0:
        return PostgresUser(None, os.geteuid())
    if sys.platform != "linux":
        raise StartupError("the embedded PostgreSQL does not run as root here; use an ordinary user")
    uid = next(number for number in _SPARE_IDS if not _has_account(number))
    refusals = []
    for user in (PostgresUser(method, uid) for method in methods):
        if (refusal := _refusal(user, program, folder)) is None:
            return user
        refusals.append(refusal)
    raise StartupError(
        f"PostgreSQL does not run as root, and root cannot be given up here ({'; '.join(refusals)}); "
        "use an ordinary user"
    )


def with_account(user: PostgresUser, program: Path, folder: Path) -> PostgresUser:
    """For initdb, which insists on a uid that has a name, and so may have to borrow one.

    That account's own processes gain nothing: `folder` is closed to them, and the kernel does not let them
    look into a process that holds a capability they lack.
    """
    if _has_account(user.uid):
        return user
    if sys.platform == "linux" and _has_account(_NOBODY):
        borrowed = PostgresUser(user.method or "namespace", _NOBODY)
        if _refusal(borrowed, program, folder) is None:
            return borrowed
    raise StartupError(
        f"PostgreSQL cannot be set up by uid {user.uid}, which is not in /etc/passwd; "
        "use an ordinary user who is"
    )


def _refusal(user: PostgresUser, program: Path, folder: Path) -> str | None:
    trial: list[str | Path] = ["/bin/sh", "-c", 'cd "$1" && "$2" --version', "sh", folder, program]
    command = launch_command(trial, signal.SIGKILL, user.argument)
    result = subprocess.run(command, capture_output=True, start_new_session=True)
    return " ".join(result.stderr.decode(errors="replace").split()) if result.returncode else None


def _has_account(uid: int) -> bool:
    try:
        pwd.getpwuid(uid)
    except KeyError:
        return False
    return True
