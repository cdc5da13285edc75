"""What running as a daemon takes: a listening socket, background tasks and a clean stop."""

import asyncio
import ctypes
import errno
import gc
import os
import platform
import resource
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any

import structlog
import uvloop

from millpond.cluster.config.settings import Address
from millpond.cluster.errors import StartupError
from millpond.cluster.runtime import logs

log = structlog.get_logger()

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def run(name: str, log_format: str, service: Callable[[], AbstractAsyncContextManager[object]]) -> None:
    """Keep a service open until SIGINT or SIGTERM."""

    async def main() -> None:
        this = asyncio.current_task()
        assert this is not None
        stop, started = asyncio.Event(), False

        def on_signal() -> None:
            if not started and not stop.is_set():
                this.cancel()
            stop.set()

        asyncio.get_running_loop().set_exception_handler(report_loop_error)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, on_signal)
        async with service():
            started = True
            _collect_garbage_rarely()
            # By default a busy thread keeps the event loop waiting for 5 ms after each system call.
            sys.setswitchinterval(0.001)
            log.info("started")
            await stop.wait()
            log.info("stopping")

    logs.configure(name, log_format)
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    os.umask(0o077)
    _reuse_freed_buffers()
    with suppress(asyncio.CancelledError):
        uvloop.run(main())


def report_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """uvloop finishes a TLS handshake on a socket that it has closed, if the dial is cancelled just then."""
    is_tls = context.get("message") == "Fatal error on SSL protocol"
    if is_tls and str(context.get("exception")).endswith("the handler is closed"):
        log.debug("a TLS connection was used after it was closed")
    else:
        loop.default_exception_handler(context)


def _reuse_freed_buffers() -> None:
    """glibc would hand a transfer's buffers back to the kernel, and fault in zeroed pages for the next."""
    is_tuned = {"GLIBC_TUNABLES", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"} & os.environ.keys()
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 4 * 1024**2)
        mallopt(_M_TRIM_THRESHOLD, 8 * 1024**2)


def _collect_garbage_rarely() -> None:
    """A full collection pauses every request, so make them rare, and exempt what was loaded at the start."""
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)
    gc.enable()


def listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family, backlog=1024)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise StartupError(f"cannot listen on {address}: port {address.port} is in use") from None
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise StartupError(f"cannot listen on {address}: {cause}") from None


async def together(work: Iterable[Coroutine[Any, Any, object]]) -> None:
    """Run the coroutines concurrently. The first error cancels the rest, and is raised unwrapped."""
    try:
        async with asyncio.TaskGroup() as tasks:
            for piece in work:
                tasks.create_task(piece)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


class Background:
    """Tasks that nobody awaits. A failure is logged, and none outlives its owner."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closed = False

    def spawn(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        if self._closed:
            # A request can outlive the owner, and a new owner may be using the same files by now.
            task.cancel()
        return task

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("background task failed", exc_info=error)

    async def close(self) -> None:
        self._closed = True
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
