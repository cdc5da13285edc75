"""Who PostgreSQL runs as. It refuses root, and we may neither add a user nor open up a parent folder."""

import grp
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
_SPARE_IDS = range(60600, 61000)
_NOBODY = 65534


@dataclass(frozen=True)
class Identity:
    method: Method | None
    """None for an ordinary user, who stays as they are."""
    uid: int

    @property
    def argument(self) -> str:
        """As the launcher takes it."""
        return f"{self.method}:{self.uid}" if self.method else ""

    def with_account(self) -> "Identity":
        """For initdb, which insists on a uid that has a name.

        The account's own processes gain nothing: root's folder is closed to them, and the kernel does not
        let them look into a process that holds a capability they lack.
        """
        if self.method is None:
            return self
        accounts = [account.pw_uid for account in pwd.getpwall() if account.pw_uid != 0]
        if not accounts:
            raise StartupError("PostgreSQL cannot be set up on a system whose only account is root")
        return Identity(self.method, _NOBODY if _NOBODY in accounts else min(accounts))

    def take_over(self, folder: Path) -> None:
        """The same data may be run one way on a host, and the other way in a container."""
        owner = self.uid if self.method == "switch" else 0
        if self.method is None or folder.stat().st_uid == owner:
            return
        # The top goes last, so that an interrupted change is taken up again.
        for path in [*folder.rglob("*"), folder]:
            os.chown(path, owner, owner, follow_symlinks=False)


def choose_identity(program: Path, folder: Path, methods: tuple[Method, ...] = METHODS) -> Identity:
    """The first way in which `program` both runs and reaches `folder`."""
    if os.geteuid() != 0:
        return Identity(None, os.geteuid())
    if sys.platform != "linux":
        raise StartupError("the embedded PostgreSQL does not run as root here; use an ordinary user")
    uid, refusals = _spare_id(), []
    for method in methods:
        identity = Identity(method, uid)
        trial: list[str | Path] = ["/bin/sh", "-c", 'cd "$1" && "$2" --version', "sh", folder, program]
        result = subprocess.run(launch_command(trial, signal.SIGKILL, identity.argument), capture_output=True)
        if result.returncode == 0:
            return identity
        refusals.append(" ".join(result.stderr.decode(errors="replace").split()))
    raise StartupError(
        f"PostgreSQL does not run as root, and root cannot be given up here ({'; '.join(refusals)}); "
        "use an ordinary user"
    )


def _spare_id() -> int:
    for number in _SPARE_IDS:
        if not _is_known(number):
            return number
    raise StartupError("found no unused user id for PostgreSQL; use an ordinary user instead of root")


def _is_known(number: int) -> bool:
    for look_up in (pwd.getpwuid, grp.getgrgid):
        try:
            look_up(number)
        except KeyError:
            continue
        return True
    return False
