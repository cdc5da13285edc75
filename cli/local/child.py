"""A child process that logs to a file and does not outlive this one."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from millpond.cluster.errors import StartupError

_PRE_EXEC = Path(__file__).with_name("pre_exec.py")
_STOP_SECONDS = 15


def launch_command(command: Sequence[str | Path], death_signal: int, identity: str = "") -> list[str | Path]:
    if sys.platform != "linux":
        return list(command)
    # The kernel watches the thread that forked, and only the main one lasts as long as the process.
    if threading.current_thread() is not threading.main_thread():
        death_signal = 0
    return [sys.executable, "-I", "-S", _PRE_EXEC, str(os.getpid()), f"{death_signal:d}", identity, *command]


class Child:
    """A started process. On Linux, one started from the main thread gets `stop_signal` if this process dies.

    `identity` is the user to run it as, in the form of `PostgresUser.argument`.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        log: Path,
        *,
        cwd: Path | None = None,
        env: Mapping[str, str] | None = None,
        identity: str = "",
        stop_signal: signal.Signals = signal.SIGTERM,
    ) -> None:
        self.name = name
        self.log = log
        self.stop_signal = stop_signal
        with open(log, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
            self._log_start = output.tell()
            # In a session of its own, Ctrl-C does not reach it, so that children can be stopped in order.
            self.process = subprocess.Popen(
                launch_command(command, stop_signal, identity),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=cwd,
                env=env,
                start_new_session=True,
            )

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    @property
    def fate(self) -> str:
        status = self.process.returncode
        return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"

    def require_running(self) -> None:
        if not self.running:
            raise self.failure()

    def failure(self) -> StartupError:
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            lines = log.read().decode(errors="replace").strip().splitlines()
        # PostgreSQL goes on logging after it has given the cause.
        causes = [line for line in lines if "FATAL:" in line or "initdb: error:" in line] or lines[-1:]
        has_logged_cause = causes and self.process.returncode > 0
        cause = causes[0].removeprefix("millpond: ") if has_logged_cause else f"it {self.fate}"
        return StartupError(f"{self.name} did not start: {cause} (its log is {self.log})")


def start_daemon(
    role: str, name: str, config: Path, log: Path, env: Mapping[str, str] | None = None
) -> Child:
    # -P keeps the current folder, and whatever modules it holds, off the import path.
    return Child(name, [sys.executable, "-P", "-m", "millpond.cli", role, "--config", config], log, env=env)


def stop_all(children: Iterable[Child]) -> None:
    running = [child for child in children if child.running]
    for child in running:
        child.process.send_signal(child.stop_signal)
        # A suspended process would not handle the signal.
        child.process.send_signal(signal.SIGCONT)
    for child in running:
        try:
            child.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            child.process.wait()
