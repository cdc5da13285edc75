"""A file in the spool folder that has no name, so that a crash leaves nothing behind."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO


class NamelessFile:
    """It is created when it is first used. Every method may block, and only one may run at a time."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None

    def descriptor(self) -> int:
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        return self._file.fileno()

    def write(self, data: bytes | bytearray | memoryview, offset: int) -> None:
        written = 0
        while written < len(data):
            written += os.pwrite(self.descriptor(), memoryview(data)[written:], offset + written)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
