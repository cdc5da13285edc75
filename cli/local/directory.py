"""Where everything is in a local cluster's directory, and the lock that says it is running."""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from millpond.cluster.errors import StartupError


class ClusterDirectory:
    """`millpond up` holds the lock for as long as it runs. `path` is absolute, with links resolved."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111
        self.manifest = self.path / "cluster.json"
        self.admin_token = self.path / "admin-token"
        self.cluster_secret = self.path / "cluster-secret"
        self.git_config = self.path / "gitconfig"
        self.postgres = self.path / "postgres"
        self.logs = self.path / "logs"
        self.pids = self.path / "up.pids"
        self._lock = self.path / "up.lock"

    def config(self, daemon: str) -> Path:
        return self.path / f"{daemon}.toml"

    def log(self, daemon: str) -> Path:
        return self.logs / f"{daemon}.log"

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.logs.mkdir(mode=0o700, exist_ok=True)

    def node_names(self, at_least: int = 0) -> list[str]:
        """Every node with a config or data here, and enough new names to make `at_least`."""
        matches = (re.fullmatch(r"node-([1-9][0-9]*)(\.toml)?", entry.name) for entry in self.path.iterdir())
        numbers = {int(match[1]) for match in matches if match}
        while len(numbers) < at_least:
            numbers.add(max(numbers, default=0) + 1)
        return [f"node-{number}" for number in sorted(numbers)]

    @contextmanager
    def locked(self) -> Iterator[None]:
        descriptor = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            # A command that is looking for running clusters holds the lock for an instant.
            deadline = time.monotonic() + 0.5
            while not _try_lock(descriptor, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise StartupError(
                        f"a cluster is already running in {self.path}; stop it, or give another --dir"
                    )
                time.sleep(0.02)
            yield
        finally:
            os.close(descriptor)

    def is_running(self) -> bool:
        try:
            with self._lock.open("rb") as lock:
                return not _try_lock(lock.fileno(), fcntl.LOCK_SH)
        except (FileNotFoundError, NotADirectoryError):
            return False


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
