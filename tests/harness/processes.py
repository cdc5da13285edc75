"""Finds the processes that a test has left behind."""

import os
import re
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
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.NoSuchProcess:
        return []


def descendants_of_children(pids):
    """Of several children of this process, with one pass over all that run on the machine."""
    found, ancestors = [], set(pids)
    # Each comes after its parent.
    for process in descendants(os.getpid()):
        with suppress(psutil.NoSuchProcess):
            if process.ppid() in ancestors:
                ancestors.add(process.pid)
                found.append(process)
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
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if Path(process.cwd()).is_relative_to(folder) or f"{folder}/" in " ".join(process.cmdline()):
                found.append(process)
    return found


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
