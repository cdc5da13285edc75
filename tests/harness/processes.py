"""Finds the processes that a test has left behind."""

import io
import os
import re
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil

from tests.harness.waiting import wait_for


def is_alive(pid):
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    except psutil.NoSuchProcess:
        return False


def descendants(pid):
    return descendants_of([pid])


def descendants_of(pids):
    """With one pass over all that run on the machine. Each comes after its parent."""
    children = defaultdict(list)
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            children[_parent_of(pid)].append(pid)
    found, waiting = [], [child for pid in pids for child in children.pop(pid, ())]
    for pid in waiting:
        waiting += children.pop(pid, ())
        with suppress(psutil.NoSuchProcess):
            found.append(psutil.Process(pid))
    return found


def is_worker(process):
    """One of those in which a node reads objects."""
    with suppress(psutil.Error):
        return "millpond.node.browse.worker" in process.cmdline()
    return False


def working_in(folder):
    """Processes that run in `folder` or have it in their arguments, whoever their parent is by now."""
    found = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(OSError, psutil.Error):
            cwd, arguments = _cwd_and_arguments_of(pid)
            if f"{cwd}/".startswith(f"{folder}/") or f"{folder}/" in arguments:
                found.append(psutil.Process(pid))
    return found


# Most tests end with a pass over every process, and psutil takes several times as long over each.
def _parent_of(pid):
    if sys.platform != "linux":
        return psutil.Process(pid).ppid()
    return int(_read(f"/proc/{pid}/stat").rpartition(b")")[2].split(None, 2)[1])


def _cwd_and_arguments_of(pid):
    if sys.platform != "linux":
        return psutil.Process(pid).cwd(), " ".join(psutil.Process(pid).cmdline())
    cwd = os.readlink(f"/proc/{pid}/cwd").removesuffix(" (deleted)")  # noqa: PTH115
    return cwd, os.fsdecode(_read(f"/proc/{pid}/cmdline"))


def _read(path):
    with io.FileIO(path) as file:
        return file.readall()


def survivors(find, timeout=10):
    """The processes that `find()` still returns once they have had time to end."""
    with suppress(AssertionError):
        wait_for(lambda: not find(), "processes to end", timeout)
        return []
    return find()


def describe(process):
    try:
        return f"{process.pid} {' '.join(process.cmdline()) or process.name()} ({process.status()})"
    except psutil.Error:
        return str(process.pid)


def peak_memory(daemon):
    """The most bytes that it has had resident."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1])
