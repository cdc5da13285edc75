"""Starts `millpond` by forking a process that has done its imports, which are most of a start's cost.

What comes of it is a child of this process, in a session of its own, with its own environment and streams.
"""

import atexit
import ctypes
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from millpond.cli.local.child import Child

_SERVER = Path(__file__).with_name("fork_server.py")
_PR_SET_CHILD_SUBREAPER = 36

_READ_LATE = ("MILLPOND_", "PYTEST_", "POWER_", "HOME", "TMPDIR", "XDG_", "AWS_", "no_proxy")
"""How the variables begin that may differ between one server's children, since no import reads them."""

_PRELOADED = {
    "node": ["millpond.node.daemon", "encodings.idna"],
    "router": ["millpond.router.daemon", "encodings.idna"],
    "command": [
        "encodings.idna",
        "millpond.cli.ca",
        "millpond.cli.discovery",
        "millpond.cli.doctor.run",
        "millpond.cli.progress",
        "millpond.tools.importing.from_cluster",
        "millpond.tools.importing.from_directory",
        "rich.table",
    ],
}

_servers, _asked_for, _lock = {}, set(), threading.Lock()


def server_for(role, environment, hash_seed_group=0):
    """None if the caller must start a new interpreter.

    A server's children share its hash seed, so each `hash_seed_group` has a server of its own.
    """
    if sys.platform != "linux":
        return None
    # Benchmarks and other scripts use the harness too, and want what a user gets.
    if "PYTEST_VERSION" not in os.environ or os.environ.get("MILLPOND_TEST_FORK") == "0":
        return None
    shared = {name: value for name, value in environment.items() if not name.startswith(_READ_LATE)}
    shared["PYTHONPATH"] = os.pathsep.join(_split_import_path(environment)[1])
    key = (role, hash_seed_group, frozenset(shared.items()))
    # A server costs more than one plain start, and many commands are given an environment only once.
    if role == "command" and key not in _asked_for:
        _asked_for.add(key)
        return None
    # The kernel ties a child to the thread that started its server, and only the main one lasts.
    if key not in _servers and threading.current_thread() is threading.main_thread():
        _servers[key] = ForkServer(_PRELOADED[role], shared)
    return _servers.get(key)


def _split_import_path(environment):
    """The folders of PYTHONPATH that have a hook, which each child runs for itself, and the others."""
    folders = [folder for folder in environment.get("PYTHONPATH", "").split(os.pathsep) if folder]
    hooks = [folder for folder in folders if Path(folder, "sitecustomize.py").exists()]
    return hooks, [folder for folder in folders if folder not in hooks]


class ForkServer:
    def __init__(self, modules, environment):
        self._connection, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", _SERVER, str(theirs.fileno()), *modules],
                cwd="/",
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        atexit.register(self._stop)

    def fork(self, args, environment, cwd, streams):
        # As bytes, since the server may have another locale.
        request = {
            "args": [os.fsencode(str(word)) for word in args],
            "environment": {os.fsencode(name): os.fsencode(value) for name, value in environment.items()},
            "cwd": os.fsencode(cwd),
            "hooks": _split_import_path(environment)[0],
            "parent": os.getpid(),
        }
        with _lock, _adopting_orphans():
            socket.send_fds(self._connection, [pickle.dumps(request)], [s.fileno() for s in streams])
            pid = self._connection.recv(32)
        assert pid, "the fork server has ended"
        return ForkedProcess(args, int(pid))

    def _stop(self):
        self._connection.close()
        self._process.wait()


class ForkedProcess:
    """The part of `subprocess.Popen` that controls a process."""

    def __init__(self, args, pid):
        self.args, self.pid, self.returncode = args, pid, None
        self._reaping = threading.Lock()

    def poll(self):
        with self._reaping:
            if self.returncode is None:
                ended, status = os.waitpid(self.pid, os.WNOHANG)
                if ended:
                    self.returncode = os.waitstatus_to_exitcode(status)
        return self.returncode

    def wait(self, timeout=None):
        with self._reaping:
            if self.returncode is not None:
                return self.returncode
            handle = os.pidfd_open(self.pid)
        try:
            ending = select.poll()
            ending.register(handle, select.POLLIN)
            if not ending.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
        finally:
            os.close(handle)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class ForkedChild(Child):
    def __init__(self, server, name, args, log, environment):
        self.name, self.log, self.stop_signal = name, log, signal.SIGTERM
        with (
            open(log, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as output,
            Path(os.devnull).open("rb") as nothing,
        ):
            self._log_start = output.tell()
            self.process = server.fork(args, environment, Path.cwd(), [nothing, output, output])


@contextmanager
def _adopting_orphans():
    """Only for the moment, so that what a killed daemon leaves behind goes to init as it would otherwise."""
    prctl = ctypes.CDLL(None).prctl
    assert prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
    try:
        yield
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))
