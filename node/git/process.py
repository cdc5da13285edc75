"""A child process and its pipes, on the event loop.

The loop's own subprocesses come from fork(), which takes longer the more memory the node has, and holds up
every request meanwhile. Popen uses vfork(), which copies nothing.
"""

import asyncio
import fcntl
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.node.git.damage_signs import KEPT_MESSAGES

CHUNK = 256 * 1024
_LONG_INPUT = 1024 * 1024
_LARGE_CHUNK = 1024 * 1024
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.032


class Process:
    """It has a process group of its own, because upload-pack starts a pack-objects."""

    def __init__(
        self,
        command: Sequence[str],
        folder: Path,
        env: Mapping[str, str],
        on_stderr_line: Callable[[bytes], None] | None = None,
    ) -> None:
        pipe = subprocess.PIPE
        self._child = child = subprocess.Popen(
            command, bufsize=0, stdin=pipe, stdout=pipe, stderr=pipe, cwd=folder, env=env, process_group=0
        )
        assert child.stdin and child.stdout and child.stderr
        self._stdin = child.stdin
        self._stdout = child.stdout
        self._stderr = child.stderr
        for end in (self._stdin, self._stdout, self._stderr):
            os.set_blocking(end.fileno(), False)
        self.stderr_tail = b""
        """The end of what it has written to stderr."""
        self._on_stderr_line = on_stderr_line
        self._unfinished_line = b""
        self._written = 0
        self._chunk = CHUNK
        self._bytes_read = 0
        self._pause = 0.0
        """Before the next read, for the pipe to fill."""
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._stderr.fileno(), self._read_stderr)

    def limit_memory(self, size: int) -> None:
        """Mapped packs do not count. Only Linux can limit another process."""
        if sys.platform == "linux":
            with suppress(OSError, ValueError):
                resource.prlimit(self._child.pid, resource.RLIMIT_DATA, (size, size))

    def expect_much_output(self) -> None:
        """Enlarge the pipe, so that each read takes more."""
        self._chunk = _enlarge(self._stdout.fileno(), _LARGE_CHUNK) or CHUNK

    async def write(self, data: bytes) -> bool:
        """False if it has stopped reading. Its exit status will say why."""
        rest, descriptor = memoryview(data), self._stdin.fileno()
        if self._written < _LONG_INPUT <= self._written + len(data):
            # So that it has work while the next piece is being prepared.
            _enlarge(descriptor, _LONG_INPUT)
        self._written += len(data)
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                await self._until(descriptor, self._loop.add_writer, self._loop.remove_writer)
            except BrokenPipeError:
                return False
        return True

    def end_input(self) -> None:
        self._stdin.close()

    async def read(self) -> bytes:
        """Empty at the end. It always yields to the loop, so that a quick child cannot starve other tasks."""
        descriptor = self._stdout.fileno()
        if self._pause:
            await asyncio.sleep(self._pause)
        while True:
            await self._until(descriptor, self._loop.add_reader, self._loop.remove_reader)
            with suppress(BlockingIOError):
                chunk = os.read(descriptor, self._chunk)
                self._adjust_pause(len(chunk))
                return chunk

    async def wait(self) -> int:
        """Return the exit status. Call it after the end of the output."""
        if self._child.poll() is None:
            await blocking(self._child.wait)
        while self._read_stderr():
            pass
        return self._child.returncode

    async def close(self) -> None:
        """Kill it if need be. No read or write may be under way."""
        try:
            if self._child.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(self._child.pid, signal.SIGKILL)
                await blocking(self._child.wait)
        finally:
            self._loop.remove_reader(self._stderr.fileno())
            for end in (self._stdin, self._stdout, self._stderr):
                end.close()

    def _adjust_pause(self, size: int) -> None:
        """Git writes a pack in small pieces, and passing one on costs much the same whatever its size."""
        self._bytes_read += size
        if size > self._chunk * 3 // 4:
            self._pause = self._pause / 2 if self._pause > _SHORTEST_PAUSE else 0
        elif size < self._chunk * 3 // 8 and min(self._chunk, self._bytes_read) > CHUNK:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE) or _SHORTEST_PAUSE

    def _read_stderr(self) -> bool:
        try:
            chunk = os.read(self._stderr.fileno(), KEPT_MESSAGES)
        except BlockingIOError:
            return False
        self.stderr_tail = (self.stderr_tail + chunk)[-KEPT_MESSAGES:]
        if self._on_stderr_line:
            *lines, rest = (self._unfinished_line + chunk).split(b"\n")
            self._unfinished_line = rest[:KEPT_MESSAGES]
            for line in lines:
                self._on_stderr_line(line)
        if not chunk:
            self._loop.remove_reader(self._stderr.fileno())
        return bool(chunk)

    async def _until(
        self, descriptor: int, watch: Callable[[int, Callable[[], None]], None], stop: Callable[[int], object]
    ) -> None:
        ready = asyncio.Event()
        watch(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            stop(descriptor)


def _enlarge(pipe: int, size: int) -> int | None:
    """Returns the new size, or None if the system refuses."""
    if sys.platform == "linux":
        with suppress(OSError):
            return fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, size)
    return None
