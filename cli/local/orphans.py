"""Kills what an earlier `up` left running when it was killed. The caller must hold the directory's lock."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import msgspec
import psutil

from millpond.cli.local.private_files import write_private
from millpond.cluster.errors import StartupError

_TIMEOUT_SECONDS = 15


def record_daemons(record: Path, pids: Iterable[int]) -> None:
    write_private(record, msgspec.json.encode(list(pids)))


def end_daemons(record: Path) -> None:
    try:
        pids = msgspec.json.decode(record.read_bytes(), type=list[int])
    except (FileNotFoundError, msgspec.DecodeError):
        return

    def is_ours(process: psutil.Process) -> bool:
        # The pid alone proves nothing: it may have been reused, or the folder may be a copy.
        words = process.cmdline() if process.pid in pids else []
        return words[-2:-1] == ["--config"] and Path(words[-1]).parent == record.parent

    _end(is_ours)
    record.unlink()


def postgres_tag(folder: Path) -> str:
    """A `cluster_name`, which each process of that server shows in its title.

    It comes from the inode, because a container may have another server under the very same path.
    """
    status = folder.stat()
    return f"millpond-{status.st_dev:x}-{status.st_ino:016x}"


def end_postgres(folder: Path) -> None:
    """Backends can outlive their server, and keep the next one from starting by holding its shared memory."""
    if folder.exists():
        tag = postgres_tag(folder)
        _end(lambda process: process.name() in ("postgres", "initdb") and tag in " ".join(process.cmdline()))


def _end(is_orphan: Callable[[psutil.Process], bool]) -> None:
    deadline, killed = time.monotonic() + _TIMEOUT_SECONDS, set[psutil.Process]()
    while True:
        for pid in psutil.pids():
            with suppress(psutil.Error):
                if is_orphan(process := psutil.Process(pid)):
                    process.kill()
                    killed.add(process)
        killed = {process for process in killed if _holds_resources(process)}
        if not killed:
            return
        if time.monotonic() > deadline:
            raise StartupError(f"process {killed.pop().pid}, left by an earlier run, does not end")
        time.sleep(0.02)


def _holds_resources(process: psutil.Process) -> bool:
    try:
        # In a container, nothing may ever collect a zombie.
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    except psutil.Error:
        return False
