"""`fork_server.py SOCKET MODULE...` imports the modules once, and forks `millpond` for each request.

A request is a pickled dict, with the descriptors of the standard streams. The answer is the process's id, and
comes once the client has become its parent. `tests.harness.forking` is that client.
"""

import atexit
import ctypes
import functools
import gc
import importlib
import os
import pickle
import signal
import socket
import sys
import threading
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_LONGEST_REQUEST = 1 << 20
# The second is the last release's name for the first.
_READ_THE_ENVIRONMENT_WHEN_IMPORTED = {"millpond.cluster.runtime.failpoints", "millpond.cluster.gates"}


def serve(connection):
    """Return only in a forked process, with its request and its streams."""
    while True:
        message, streams, _, _ = socket.recv_fds(connection, _LONGEST_REQUEST, 3)
        if not message:
            sys.exit()
        pid_in, pid_out = os.pipe()
        adopted_in, adopted_out = os.pipe()
        if (middle := os.fork()) == 0:
            # The end of the process in the middle hands its child to the client, which is a subreaper.
            if pid := os.fork():
                os.write(pid_out, b"%d" % pid)
                os._exit(0)
            os.setsid()
            for descriptor in (connection.detach(), pid_in, pid_out, adopted_out):
                os.close(descriptor)
            os.read(adopted_in, 1)
            os.close(adopted_in)
            return pickle.loads(message), streams
        os.close(pid_out)
        os.waitpid(middle, 0)
        connection.send(os.read(pid_in, 32))
        for descriptor in (*streams, pid_in, adopted_in, adopted_out):
            os.close(descriptor)


def become(request, streams):
    """Take on what exec would have given a new interpreter."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    if os.getppid() != request["parent"]:
        os._exit(1)
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environb.update(request["environment"])
    sys.argv[1:] = map(os.fsdecode, request["args"])
    for name in sys.modules.keys() & _READ_THE_ENVIRONMENT_WHEN_IMPORTED:
        importlib.reload(sys.modules[name])
    if request["hooks"]:
        sys.path[:0] = request["hooks"]
        sys.modules.pop("sitecustomize", None)
        importlib.import_module("sitecustomize")


def prepare_the_parser():
    """Typer builds it anew at each call, and imports its converters as it meets the first value."""
    import typer.main

    from millpond.cli.main import app

    typer.main.get_command = functools.cache(typer.main.get_command)
    with suppress(typer.TyperException):
        app(["node", "--config", "file", "one argument too many"], standalone_mode=False)


def run_and_exit(command):
    """As an interpreter ends, but without taking its modules apart, which would copy every shared page."""
    try:
        command()
    except SystemExit as end:
        if not isinstance(end.code, int | None):
            raise
        threading._shutdown()
        atexit._run_exitfuncs()
        # A task that failed unseen logs its traceback as it is collected.
        gc.collect()
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(end.code or 0)


def main():
    connection = socket.socket(fileno=int(sys.argv[1]))
    gc.disable()
    for module in sys.argv[2:]:
        # The last release lacks some of today's modules.
        with suppress(ModuleNotFoundError):
            importlib.import_module(module)
    from millpond.cli.main import main as command

    prepare_the_parser()
    if version := sys.modules.get("millpond.cluster.version"):
        version.build_version()
    # Or a collection in a child would copy every page.
    gc.freeze()
    gc.enable()
    become(*serve(connection))
    run_and_exit(command)


if __name__ == "__main__":
    main()
