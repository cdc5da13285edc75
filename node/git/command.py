"""The one place that starts git: always in a clean environment, and never outliving its caller."""

import asyncio
import copy
import os
import re
import shutil
import signal
import subprocess
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from millpond.cluster.errors import MillpondError, StartupError

OLDEST_GIT = (2, 39, 5)
CHUNK = 256 * 1024
_HOUSEKEEPING_NICENESS = 10
_STORED_PACK_FAULT = re.compile(rb"objects/pack/pack-[0-9a-f]+\.|possible repository corruption")
_KEPT_STDERR = 8 * 1024

_SETTINGS = {
    # What git writes here is scratch. The node syncs the files that it keeps.
    "core.fsync": "none",
    "pack.writeReverseIndex": "false",
    "uploadpack.allowFilter": "true",
    # A ref may move between the advertisement and the request. Protocol v2 allows any id in any case.
    "uploadpack.allowAnySHA1InWant": "true",
}
_ENVIRONMENT = {
    "PATH": os.environ.get("PATH", os.defpath),
    "LC_ALL": "C",
    # Relative, like every path given to git, so that no message shows a client where the data lives.
    "GIT_DIR": ".",
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_NO_LAZY_FETCH": "1",
    # A pushed refs/replace/* would otherwise make a missing object look present.
    "GIT_NO_REPLACE_OBJECTS": "1",
    "GIT_CONFIG_COUNT": str(len(_SETTINGS)),
    **{f"GIT_CONFIG_KEY_{n}": key for n, key in enumerate(_SETTINGS)},
    **{f"GIT_CONFIG_VALUE_{n}": value for n, value in enumerate(_SETTINGS.values())},
}


class GitFailed(MillpondError):
    def __init__(self, command: str, status: int, stderr: bytes) -> None:
        lines = stderr.decode(errors="backslashreplace").splitlines()
        faults = [line.partition(": ")[2] for line in lines if line.startswith(("error: ", "fatal: "))]
        self.cause = "; ".join(faults[-3:] or lines[-1:])[:1000] or f"exit status {status}"
        self.killed = status < 0
        self.blames_stored_pack = bool(_STORED_PACK_FAULT.search(stderr))
        super().__init__(f"git {command} failed: {self.cause}")


def require_git(binary: str) -> None:
    oldest = ".".join(map(str, OLDEST_GIT))
    try:
        said = subprocess.run([binary, "version"], capture_output=True, text=True, env=_ENVIRONMENT).stdout
    except OSError as error:
        raise StartupError(f"cannot run {binary}: {error.strerror}; install git {oldest} or later") from None
    match = re.search(r"version (\d+)\.(\d+)\.(\d+)", said)
    if not match:
        raise StartupError(f"{binary} does not report a git version; install git {oldest} or later")
    if tuple(map(int, match.groups())) < OLDEST_GIT:
        raise StartupError(f"git {'.'.join(match.groups())} is too old; install git {oldest} or later")


class Git:
    def __init__(self, binary: str) -> None:
        require_git(binary)
        self._binary = shutil.which(binary) or binary
        self._niceness = 0

    def niced(self) -> "Git":
        """The same git, for work that should yield the CPU to pushes and clones."""
        lowly = copy.copy(self)
        lowly._niceness = _HOUSEKEEPING_NICENESS
        return lowly

    async def run(
        self,
        repository: Path,
        *args: str,
        stdin: bytes | AsyncIterable[bytes] = b"",
        env: Mapping[str, str] | None = None,
    ) -> bytes:
        async with self.stream(repository, *args, stdin=stdin, env=env) as output:
            return b"".join([chunk async for chunk in output])

    @asynccontextmanager
    async def stream(
        self,
        repository: Path,
        *args: str,
        stdin: bytes | AsyncIterable[bytes] = b"",
        env: Mapping[str, str] | None = None,
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        """Yield git's output, which ends in GitFailed if git fails, or in the error that `stdin` raised."""
        process = await asyncio.create_subprocess_exec(
            self._binary,
            *args,
            cwd=repository,
            env={**_ENVIRONMENT, **(env or {})},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
            limit=CHUNK,
        )
        assert process.stdin and process.stdout and process.stderr
        if self._niceness:
            with suppress(OSError):
                os.setpriority(os.PRIO_PGRP, process.pid, self._niceness)
        stdout = process.stdout
        feeding = asyncio.create_task(_feed(process.stdin, stdin))
        complaints = asyncio.create_task(_tail(process.stderr))

        async def output() -> AsyncIterator[bytes]:
            while chunk := await stdout.read(CHUNK):
                yield chunk
            status = await process.wait()
            if feeding.done():
                feeding.result()
            if status:
                raise GitFailed(args[0], status, await complaints)

        try:
            yield output()
        finally:
            if process.returncode is None:
                # The whole group, because upload-pack has a pack-objects of its own.
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            feeding.cancel()
            # A pipe is closed only once it has been read to its end.
            await asyncio.gather(feeding, complaints, _tail(stdout), process.wait(), return_exceptions=True)


async def _feed(pipe: asyncio.StreamWriter, source: bytes | AsyncIterable[bytes]) -> None:
    async def write(data: bytes) -> bool:
        try:
            pipe.write(data)
            await pipe.drain()
        except (ConnectionError, RuntimeError):
            # Git has stopped reading, and its exit status says why. uvloop raises the second kind.
            return False
        return True

    try:
        if isinstance(source, bytes):
            await write(source)
        else:
            async for chunk in source:
                if not await write(chunk):
                    break
    finally:
        pipe.close()


async def _tail(pipe: asyncio.StreamReader) -> bytes:
    kept = b""
    while chunk := await pipe.read(CHUNK):
        kept = (kept + chunk)[-_KEPT_STDERR:]
    return kept
