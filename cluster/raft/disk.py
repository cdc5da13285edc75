"""The few file operations that a log needs, so that a simulation can stand in for them."""

import os
from pathlib import Path
from typing import Protocol


class DamagedLog(Exception):
    """What is on disk cannot be trusted."""


class Disk(Protocol):
    """The files in one directory. Nothing is durable before the matching sync."""

    def exists(self, name: str) -> bool: ...
    def read(self, name: str, offset: int = 0, size: int = -1) -> bytes: ...
    def append(self, name: str, data: bytes | memoryview) -> None: ...
    def sync(self, name: str) -> None: ...
    def rename(self, name: str, to: str) -> None: ...
    def remove(self, name: str) -> None: ...
    def sync_directory(self) -> None: ...


class FileDisk:
    """The real `Disk`. Two threads may use it at once, each with its own files."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._descriptors: dict[str, int] = {}

    def create_directory(self) -> None:
        missing = [path for path in self._directory.absolute().parents if not path.exists()]
        self._directory.mkdir(parents=True, exist_ok=True)
        for path in (self._directory, *missing):
            _sync_directory(path.parent)

    def exists(self, name: str) -> bool:
        return (self._directory / name).exists()

    def read(self, name: str, offset: int = 0, size: int = -1) -> bytes:
        with (self._directory / name).open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def append(self, name: str, data: bytes | memoryview) -> None:
        if name not in self._descriptors:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._descriptors[name] = os.open(self._directory / name, flags, 0o600)
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptors[name], rest) :]

    def sync(self, name: str) -> None:
        getattr(os, "fdatasync", os.fsync)(self._descriptors[name])

    def rename(self, name: str, to: str) -> None:
        self._close(name)
        self._close(to)
        (self._directory / name).replace(self._directory / to)

    def remove(self, name: str) -> None:
        self._close(name)
        (self._directory / name).unlink(missing_ok=True)

    def sync_directory(self) -> None:
        _sync_directory(self._directory)

    def close(self) -> None:
        for name in list(self._descriptors):
            self._close(name)

    def _close(self, name: str) -> None:
        if name in self._descriptors:
            os.close(self._descriptors.pop(name))


def _sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
